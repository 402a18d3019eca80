package nbd

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net"

	"github.com/godwit-storage/godwit/internal/nbdproto"
	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
)

const (
	// maxConnections is the number past which new clients are turned away.
	maxConnections = 1024
	// maxTurningAway bounds those that are being told why. Any more are only disconnected.
	maxTurningAway = 16

	repErrPolicy = nbdproto.RepError | 2
)

var errCrowded = errors.New("too many connections")

// crowded is the catalog of a client that came when this many were connected.
type crowded int

func (crowded) Names() []string { return nil }

func (c crowded) Open(context.Context, string) (blockio.Device, error) {
	return nil, fmt.Errorf("%w: this node serves at most %d, so close some or use another node", errCrowded, int(c))
}

// turnAway takes a client as far into the handshake as the protocol needs to give it a reason.
func (s *server) turnAway(ctx context.Context, conn net.Conn) {
	ctx, cancel := context.WithTimeout(ctx, s.turnAwayTime)
	defer cancel()
	context.AfterFunc(ctx, func() { conn.Close() })
	h := handshake{conn: conn, in: bufio.NewReader(conn), catalog: crowded(s.maxConnections), timeout: s.turnAwayTime}
	_, _ = h.run(ctx) // It cannot succeed.
}

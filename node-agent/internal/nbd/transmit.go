package nbd

import (
	"bufio"
	"context"
	"log/slog"
	"net"

	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
)

// Transmit serves a client that skips the handshake and takes simple replies, as
// the kernel does, until it leaves or ctx ends. It closes conn, then the device,
// and then waits for the requests in flight, which get no reply.
func Transmit(ctx context.Context, conn net.Conn, device blockio.Device, log *slog.Logger) error {
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	err := newSession(conn, bufio.NewReaderSize(conn, readBufferSize), terms{device: device}, log).run(ctx)
	if ctx.Err() != nil || isDeparture(err) {
		return nil
	}
	return err
}

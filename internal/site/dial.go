package site

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"strings"
	"sync/atomic"
	"time"

	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/cork"
)

const (
	handshakeTimeout = 10 * time.Second
	accessRecheck    = 100 * time.Millisecond
)

// keepAlive is all that notices a quiet NBD target vanish.
var keepAlive = net.KeepAliveConfig{Enable: true, Idle: 4 * time.Second, Interval: 2 * time.Second, Count: 3}

// Dial connects to the site's gateway in three round trips, or plainly to its NBD
// target. ctx bounds only that. Every error is a *call.Error with a reason, and
// so is a later failure of the link to a gateway, silence included.
func Dial(ctx context.Context, config Config) (net.Conn, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, handshakeTimeout, fmt.Errorf("no answer in %v", handshakeTimeout))
	defer cancel()
	address, dial := config.Address, config.dialGateway
	switch {
	case config.Version != 0 && config.Version != version:
		return nil, call.Refuse(ReasonUnknownVersion, "site %s is published in version %d, and this release knows %d; finish the upgrade", config.Name, config.Version, version)
	case config.NBD != nil:
		address, dial = config.NBD.Address, config.NBD.dial
	case config.Identity == "":
		return nil, call.Refuse(ReasonNotPaired, "site %s is not paired yet; finish with godwit pair accept", config.Name)
	}
	conn, err := dial(ctx)
	if err == nil || call.Reason(err) != "" {
		return conn, err
	}
	if ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	return nil, call.Refuse(ReasonUnreachable, "cannot reach site %s at %s: %v", config.Name, address, withoutAddresses(err))
}

func (t *NBDTarget) dial(ctx context.Context) (net.Conn, error) {
	network := "tcp"
	if strings.HasPrefix(t.Address, "/") {
		network = "unix"
	}
	return (&net.Dialer{KeepAliveConfig: keepAlive}).DialContext(ctx, network, t.Address)
}

func (c Config) dialGateway(ctx context.Context) (net.Conn, error) {
	config, err := c.Certificate.forTLS()
	if err != nil {
		return nil, call.Refuse(ReasonWrongCertificate, "this cluster has no certificate for site %s; check that the controller runs", c.Name)
	}
	// The name is for proxies that route by it.
	config.ServerName, _, _ = net.SplitHostPort(c.Address)
	config.VerifyConnection = c.verifyGateway
	socket, err := new(net.Dialer).DialContext(ctx, "tcp", c.Address)
	if err != nil {
		return nil, err
	}
	tune(socket)
	corked := cork.New(metered{socket, cmp.Or(c.Meter, new(atomic.Int64))})
	secure := tls.Client(corked, config)
	stop := context.AfterFunc(ctx, func() { socket.Close() })
	err = c.greet(secure)
	if !stop() {
		err = errors.Join(err, ctx.Err())
	}
	if err != nil {
		socket.Close()
		return nil, err
	}
	return newConn(socket, corked, secure), nil
}

type metered struct {
	net.Conn
	bytes *atomic.Int64
}

func (m metered) Read(p []byte) (int, error) {
	n, err := m.Conn.Read(p)
	m.bytes.Add(int64(n))
	return n, err
}

func (m metered) Write(p []byte) (int, error) {
	n, err := m.Conn.Write(p)
	m.bytes.Add(int64(n))
	return n, err
}

func (c Config) verifyGateway(state tls.ConnectionState) error {
	who := fmt.Sprintf("site %s at %s", c.Name, c.Address)
	identity, err := verify(state, x509.ExtKeyUsageServerAuth, who, time.Now())
	if err == nil && identity != c.Identity {
		return call.Refuse(ReasonWrongCertificate, "%s has the identity %.16s…, not the %.16s… that was paired; correct the address, or pair again if that cluster was rebuilt", who, identity, c.Identity)
	}
	return err
}

func (c Config) greet(secure net.Conn) error {
	if err := writeHello(secure, hello{Acceptance: c.Acceptance}); err != nil {
		return err
	}
	answer, err := readHello(secure)
	if err != nil || answer.Refusal == nil {
		return err
	}
	switch reason := answer.Refusal.Reason; reason {
	case ReasonWrongCertificate, ReasonCertificateExpired, ReasonNotPaired, ReasonInvitationRefused:
		return call.Refuse(reason, "site %s answers: %s", c.Name, answer.Refusal.Message)
	}
	// Another reason might not be fit for a condition.
	return errors.New(answer.Refusal.Message)
}

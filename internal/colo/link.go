package colo

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"time"

	api "github.com/godwit-storage/godwit/internal/lockstepapi"
	"github.com/godwit-storage/godwit/internal/screen"
)

// The two commands talk on several TLS connections, which the primary opens. Each
// side makes a key for its run, and trusts only the one that the volume's status
// gives for the other. A connection starts with a hello, in big-endian order.
//
// The first carries heartbeats, and the second QEMU's migration stream. Each network
// then has two: the packets for the secondary VM, and its answers.
const (
	protocol = "godwit-lockstep/1"
	// maxGreetings bounds the callers that have proved nothing yet. More wait in the kernel.
	maxGreetings = 256

	heartbeatChannel = 0
	migrationChannel = 1
	firstNetChannel  = 2

	dialPatience = 10 * time.Second
	// beatsPerLease is how often heartbeats are sent, and a lease is renewed.
	beatsPerLease = 16
)

type hello struct {
	Channel, Channels uint8
	LeaseMilliseconds uint32
}

func readHello(r io.Reader, channels int) (h hello, err error) {
	switch err := binary.Read(r, binary.BigEndian, &h); {
	case err != nil:
		return h, err
	case int(h.Channels) != channels:
		return h, errors.New("the primary has another number of networks: give both sides the same --netdev")
	case h.Channel >= h.Channels || h.lease() < api.MinLease || h.lease() > api.MaxLease:
		return h, fmt.Errorf("the primary's hello is out of range: %+v", h)
	}
	return h, nil
}

func (h hello) lease() time.Duration { return time.Duration(h.LeaseMilliseconds) * time.Millisecond }

// identity is one run's key.
type identity struct {
	certificate tls.Certificate
	key         string
}

func newIdentity() (identity, error) {
	public, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		return identity{}, err
	}
	template := &x509.Certificate{}
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	return identity{tls.Certificate{Certificate: [][]byte{der}, PrivateKey: private}, hex.EncodeToString(public)}, err
}

// contact is the public key, and for a secondary "@" and its address.
func (id identity) contact(address string) string { return strings.TrimSuffix(id.key+"@"+address, "@") }

// config suits either end of a connection with the owner of a contact.
func (id identity) config(contact string) *tls.Config {
	key, _, _ := strings.Cut(contact, "@")
	return &tls.Config{
		MinVersion: tls.VersionTLS13, Certificates: []tls.Certificate{id.certificate}, NextProtos: []string{protocol},
		SessionTicketsDisabled: true, DynamicRecordSizingDisabled: true,
		// VerifyConnection replaces the built-in checks, which want an authority.
		InsecureSkipVerify: true, ClientAuth: tls.RequireAnyClientCert,
		VerifyConnection: func(state tls.ConnectionState) error {
			if public, _ := state.PeerCertificates[0].PublicKey.(ed25519.PublicKey); key == "" || hex.EncodeToString(public) != key {
				return errors.New("the other side is not the VM that the volume names")
			}
			if state.NegotiatedProtocol != protocol {
				return fmt.Errorf("the other side does not speak %s", protocol)
			}
			return nil
		},
	}
}

// link is the connections between the two commands, by channel.
type link []*tls.Conn

// cut closes a connection without the farewell, which could wait for a dead peer.
func cut(conn *tls.Conn) {
	if conn != nil {
		conn.NetConn().Close()
	}
}

func (l link) close() {
	for _, conn := range l {
		cut(conn)
	}
}

func (s *side) channels() int { return firstNetChannel + 2*len(s.Netdevs) }

func (s *side) dial(ctx context.Context, contact string) (l link, err error) {
	ctx, cancel := context.WithTimeout(ctx, dialPatience)
	defer cancel()
	_, address, _ := strings.Cut(contact, "@")
	for i := range s.channels() {
		conn, err := (&tls.Dialer{Config: s.identity.config(contact)}).DialContext(ctx, "tcp", address)
		if err == nil {
			l = append(l, conn.(*tls.Conn))
			err = binary.Write(conn, binary.BigEndian, hello{uint8(i), uint8(s.channels()), uint32(s.Lease.Milliseconds())})
		}
		if err != nil {
			l.close()
			return nil, fmt.Errorf("reach the secondary: %w", err)
		}
	}
	return l, nil
}

// accept waits for the primary, and takes on its lease. Anyone else is turned away.
func (s *side) accept(ctx context.Context, listener net.Listener) (link, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer listener.Close()
	type arrival struct {
		conn *tls.Conn
		hello
		err error
	}
	arrivals := make(chan arrival)
	greet := func(raw net.Conn) {
		ctx, cancel := context.WithTimeout(ctx, dialPatience)
		defer cancel()
		keep := context.AfterFunc(ctx, func() { raw.Close() })
		status, err := api.Ask(ctx, s.agent, api.Watch, s.vm)
		a := arrival{conn: tls.Server(raw, s.identity.config(status.Contact))}
		if err = errors.Join(err, a.conn.HandshakeContext(ctx)); err != nil {
			s.Log.Warn("turned a caller away", "from", raw.RemoteAddr(), "error", err)
			return
		}
		if a.hello, a.err = readHello(a.conn, s.channels()); keep() {
			select {
			case arrivals <- a:
			case <-ctx.Done():
				raw.Close()
			}
		}
	}
	go screen.Each(listener, maxGreetings, greet)
	l := make(link, s.channels())
	for missing := len(l); missing > 0; missing-- {
		var a arrival
		select {
		case a = <-arrivals:
		case <-ctx.Done():
			a.err = context.Cause(ctx)
		}
		if a.err == nil && l[a.Channel] != nil {
			a.err = errors.New("the primary has called twice")
		}
		if a.err != nil {
			cut(a.conn)
			l.close()
			return nil, a.err
		}
		l[a.Channel], s.Lease = a.conn, a.lease()
	}
	return l, nil
}

// beat exchanges heartbeats until the other side has gone, or has been silent for a lease.
func beat(conn *tls.Conn, lease time.Duration) error {
	defer cut(conn)
	go func() {
		for err := error(nil); err == nil; time.Sleep(lease / beatsPerLease) {
			_, err = conn.Write([]byte{0})
		}
	}()
	// The secondary starts only once it has every connection.
	for heard, patience := make([]byte, 1), max(lease, dialPatience); ; patience = lease {
		err := conn.SetReadDeadline(time.Now().Add(patience))
		if err == nil {
			_, err = conn.Read(heard)
		}
		if err != nil {
			return fmt.Errorf("no heartbeat from the other side: %w", err)
		}
	}
}

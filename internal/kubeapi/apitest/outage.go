package apitest

import (
	"context"
	"net"
	"sync"
	"syscall"

	"k8s.io/client-go/rest"
)

// Outage cuts some clients off from the server, as if it had been killed.
type Outage struct {
	mu          sync.Mutex
	down        bool
	connections []net.Conn
}

// Affecting returns a copy of config whose clients suffer the outage.
func (o *Outage) Affecting(config *rest.Config) *rest.Config {
	config = rest.CopyConfig(config)
	config.Dial = func(ctx context.Context, network, address string) (net.Conn, error) {
		o.mu.Lock()
		defer o.mu.Unlock()
		if o.down {
			return nil, syscall.ECONNREFUSED
		}
		conn, err := new(net.Dialer).DialContext(ctx, network, address)
		if err == nil {
			o.connections = append(o.connections, conn)
		}
		return conn, err
	}
	return config
}

// Begin closes the clients' connections and refuses new ones.
func (o *Outage) Begin() {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, conn := range o.connections {
		conn.Close()
	}
	o.down, o.connections = true, nil
}

// End accepts connections again.
func (o *Outage) End() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.down = false
}

package call

import (
	"context"
	"net"
	"net/http"

	"github.com/godwit-storage/godwit/internal/sockpath"
)

// NewLocalClient returns a client whose calls all go to one Unix socket, without TLS.
func NewLocalClient(socket string) *Client {
	return &Client{transport: &http.Transport{
		DialTLSContext: func(ctx context.Context, _, _ string) (conn net.Conn, err error) {
			err = sockpath.With(socket, func(short string) error {
				conn, err = new(net.Dialer).DialContext(ctx, "unix", short)
				return err
			})
			return conn, err
		},
		MaxIdleConnsPerHost: 4, DisableCompression: true,
	}}
}

package transfer

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"k8s.io/client-go/rest"

	"github.com/godwit-storage/godwit/internal/ctxtime"
	"github.com/godwit-storage/godwit/internal/sparse"
)

const (
	// dialPatience is how long the portal's own address gets before the API server's proxy is tried.
	dialPatience = 3 * time.Second
	// requestTimeout lets a batch cross a link of 1 Mbit/s beside the others in flight.
	requestTimeout = 5 * time.Minute
	renewEvery     = 20 * time.Second
)

// portal is one way to a ticket's path.
type portal struct {
	http       *http.Client
	url, token string
}

// connect finds a way to the portal, and keeps the ticket alive until ctx ends.
func (c *Client) connect(ctx context.Context, t *ticket) (*portal, error) {
	if err := c.await(ctx, t); err != nil {
		return nil, err
	}
	ways, err := c.ways(t)
	if err != nil {
		return nil, err
	}
	var found *portal
	err = c.persist(ctx, func() (failures error) {
		for i, way := range ways {
			limit := apiTimeout
			if i < len(ways)-1 {
				limit = dialPatience
			}
			attempt, cancel := context.WithTimeout(ctx, limit)
			_, err := way.do(attempt, http.MethodPost, "", nil)
			cancel()
			if err == nil {
				found = way
				return nil
			}
			failures = errors.Join(failures, err)
		}
		return fmt.Errorf("reach the portal: %w", failures)
	})
	if err != nil {
		return nil, err
	}
	go found.renew(ctx)
	return found, nil
}

// ways lists the portal's own address, and then the API server's proxy.
func (c *Client) ways(t *ticket) ([]*portal, error) {
	path := strings.NewReplacer("{namespace}", t.Namespace, "{name}", t.Name).Replace(Route)
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM([]byte(t.Status.CABundle))
	direct := &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS13}, MaxIdleConnsPerHost: batchesInFlight + 1}
	ways := []*portal{{&http.Client{Transport: direct}, t.Status.URL + path, t.token}}
	if t.Status.ProxyPath == "" {
		return ways, nil
	}
	server, _, err := rest.DefaultServerUrlFor(c.config)
	if err != nil {
		return nil, err
	}
	proxied, err := rest.HTTPClientFor(c.config)
	return append(ways, &portal{proxied, server.JoinPath(t.Status.ProxyPath, path).String(), t.token}), err
}

// renew covers the times when no batch flows, as behind a slow pipe.
func (p *portal) renew(ctx context.Context) {
	for {
		if !ctxtime.Sleep(ctx, renewEvery) {
			return
		}
		attempt, cancel := context.WithTimeout(ctx, renewEvery)
		_, _ = p.do(attempt, http.MethodPost, "", nil) // the next batch finds out
		cancel()
	}
}

// do makes one attempt at a request, and returns the answer's body.
func (p *portal) do(ctx context.Context, method, query string, body []byte) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, method, p.url+query, bytes.NewReader(body))
	if err != nil {
		return nil, final{err}
	}
	request.Header.Set(TokenHeader, p.token)
	response, err := p.http.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode == http.StatusOK {
		answer := bytes.NewBuffer(make([]byte, 0, min(max(response.ContentLength, 0), sparse.MaxEncoded)+bytes.MinRead))
		_, err := answer.ReadFrom(io.LimitReader(response.Body, sparse.MaxEncoded+1))
		return answer.Bytes(), err
	}
	text, _ := io.ReadAll(io.LimitReader(response.Body, 2048)) // the status is enough
	err = fmt.Errorf("%s (%s)", bytes.TrimSpace(text), response.Status)
	if response.StatusCode/100 == 4 && response.StatusCode != http.StatusTooManyRequests {
		return nil, final{err}
	}
	return nil, err
}

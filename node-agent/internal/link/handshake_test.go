package link

import (
	"crypto/tls"
	"crypto/x509"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/godwit-storage/godwit/internal/pki"
	"github.com/godwit-storage/godwit/node-agent/internal/link/linktest"
)

// rotating presents a certificate that can be swapped, and trusts the tests' authority.
type rotating struct {
	atomic.Pointer[linktest.Credentials]
}

func (r *rotating) Certificate() (*tls.Certificate, error) { return r.Load().Certificate() }
func (r *rotating) Roots() *x509.CertPool                  { return authority.Credentials("any").Roots() }

func TestBadCertificatesAreRefusedUntilRotated(t *testing.T) {
	edited := func(edit func(*x509.Certificate)) *linktest.Credentials { return authority.Credentials("b", edit) }
	for cause, bad := range map[string]*linktest.Credentials{
		"unknown authority":      linktest.NewAuthority().Credentials("b"),
		"expired":                edited(func(c *x509.Certificate) { c.NotAfter = time.Now().Add(-time.Minute) }),
		"client or server usage": edited(func(c *x509.Certificate) { c.ExtKeyUsage = c.ExtKeyUsage[:1] }),
		"is for []":              edited(func(c *x509.Certificate) { c.URIs = nil }),
		"b godwit://node/b":      edited(func(c *x509.Certificate) { c.URIs = append(c.URIs, c.URIs[0]) }),
		"godwit://site/b":        edited(func(c *x509.Certificate) { c.URIs[0].Host = "site" }),
		"godwit://node/b/c":      authority.Credentials("b/c"),
	} {
		t.Run(cause, func(t *testing.T) {
			credentials := new(rotating)
			credentials.Store(bad)
			a, b := startNode(t, "a"), startNode(t, "b", func(o *Options) { o.Credentials = credentials })
			if err := a.dial(t.Context(), target{"b", b.address}); err == nil || !strings.Contains(err.Error(), cause) {
				t.Fatalf("dialling gave %v", err)
			}
			for range 5 {
				if err := b.dial(t.Context(), target{"a", a.address}); err == nil {
					t.Fatal("the certificate was accepted")
				}
			}
			await(t, func() bool { return a.logs.count(cause) > 0 })
			equal(t, a.logs.count(cause), 1)
			equal(t, len(a.ups)+len(b.ups), 0)

			credentials.Store(authority.Credentials("b"))
			b.want(a)
			linked(t, a, b)
		})
	}
}

func TestWrongNodeIsRefused(t *testing.T) {
	a, c := startNode(t, "a"), startNode(t, "c")
	a.SetAddresses(map[string]string{"b": c.address})
	a.SetWanted([]string{"b"})
	await(t, func() bool { return a.logs.count("instead of") > 0 })

	twin := startNode(t, "c")
	equal(t, twin.dial(t.Context(), target{"c", c.address}) != nil, true)
	equal(t, len(a.ups)+len(c.ups)+len(twin.ups), 0)
}

type rootless struct{ pki.Credentials }

func (rootless) Roots() *x509.CertPool { return nil }

func TestSystemRootsAreNeverTrusted(t *testing.T) {
	_, err := pki.TLSConfig(rootless{authority.Credentials("a")}, nil)
	equal(t, err != nil, true)
}

func TestIncompatiblePeersAreRefusedByName(t *testing.T) {
	current := preamble{oldest: 1, newest: 1}
	for cause, tc := range map[string]struct {
		preamble preamble
		tls      func(*tls.Config)
	}{
		"versions 2 to 3":      {preamble: preamble{oldest: 2, newest: 3}},
		"teleport":             {preamble: preamble{oldest: 1, newest: 1, features: "teleport"}},
		"unsupported versions": {current, func(c *tls.Config) { c.MinVersion, c.MaxVersion = tls.VersionTLS12, tls.VersionTLS12 }},
		"provide a cert":       {current, func(c *tls.Config) { c.Certificates = nil }},
	} {
		a := startNode(t, "a")
		config, err := pki.TLSConfig(authority.Credentials("b"), func(string) error { return nil })
		must(t, err)
		if tc.tls != nil {
			tc.tls(config)
		}
		if conn, err := tls.Dial("tcp", a.address, config); err == nil {
			defer conn.Close()
			_, _ = conn.Write(tc.preamble.encode())
		}
		await(t, func() bool { return a.logs.count(cause) > 0 })
		equal(t, len(a.ups), 0)
	}
}

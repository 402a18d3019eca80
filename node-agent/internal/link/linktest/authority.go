// Package linktest issues node certificates for tests. It panics rather than return errors.
package linktest

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"net/url"
	"time"
)

// Authority is a certificate authority that lives in memory.
type Authority struct {
	root tls.Certificate
}

// NewAuthority returns an authority that no other trusts.
func NewAuthority() *Authority {
	template := newTemplate("test authority")
	template.IsCA, template.BasicConstraintsValid, template.KeyUsage = true, true, x509.KeyUsageCertSign
	return &Authority{root: sign(template, nil)}
}

// Credentials issues a node's certificate. Edits, if any, alter it before it is signed.
func (a *Authority) Credentials(node string, edits ...func(*x509.Certificate)) *Credentials {
	template := newTemplate(node)
	template.URIs = []*url.URL{{Scheme: "godwit", Host: "node", Path: "/" + node}}
	template.KeyUsage = x509.KeyUsageDigitalSignature
	template.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth, x509.ExtKeyUsageServerAuth}
	for _, edit := range edits {
		edit(template)
	}
	c := &Credentials{certificate: sign(template, &a.root), roots: x509.NewCertPool()}
	c.roots.AddCert(a.root.Leaf)
	return c
}

// Credentials implements link.Credentials.
type Credentials struct {
	certificate tls.Certificate
	roots       *x509.CertPool
}

// Certificate returns the node's certificate and key.
func (c *Credentials) Certificate() (*tls.Certificate, error) { return &c.certificate, nil }

// Roots holds the issuing authority.
func (c *Credentials) Roots() *x509.CertPool { return c.roots }

func newTemplate(name string) *x509.Certificate {
	now := time.Now()
	return &x509.Certificate{Subject: pkix.Name{CommonName: name}, NotBefore: now.Add(-time.Hour), NotAfter: now.AddDate(1, 0, 0)}
}

// sign makes a key and its certificate, which is self-signed if issuer is nil.
func sign(template *x509.Certificate, issuer *tls.Certificate) tls.Certificate {
	key := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	if issuer == nil {
		issuer = &tls.Certificate{Leaf: template, PrivateKey: key}
	}
	der := must(x509.CreateCertificate(rand.Reader, template, issuer.Leaf, key.Public(), issuer.PrivateKey))
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key, Leaf: must(x509.ParseCertificate(der))}
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

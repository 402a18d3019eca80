package pki

import (
	"bytes"
	"crypto/x509"
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"
)

var start = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newAuthority(t testing.TB) *Authority {
	t.Helper()
	a := &Authority{}
	_, err := a.Rotate(start)
	must(t, err)
	return a
}

// agent is an identity and the fields of its StorageNode.
type agent struct {
	*Identity
	request, certificate []byte
}

func newAgent(t testing.TB, dir, node string) *agent {
	t.Helper()
	id := NewIdentity(dir, node)
	must(t, id.Load())
	request, err := id.Request(nil)
	must(t, err)
	return &agent{Identity: id, request: request}
}

func (g *agent) refresh(t testing.TB, a *Authority, now time.Time) (renewed bool) {
	t.Helper()
	certificate, err := a.Certify(g.node, g.request, g.certificate, now)
	must(t, err)
	renewed, g.certificate = !bytes.Equal(certificate, g.certificate), certificate
	must(t, g.Install(certificate, a.Bundle()))
	return renewed
}

func (g *agent) trusts(peer *agent, now time.Time) error {
	certificate, err := peer.Certificate()
	if err != nil {
		return err
	}
	for _, usage := range []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth, x509.ExtKeyUsageServerAuth} {
		if _, err := certificate.Leaf.Verify(x509.VerifyOptions{Roots: g.Roots(), CurrentTime: now, KeyUsages: []x509.ExtKeyUsage{usage}}); err != nil {
			return err
		}
	}
	return nil
}

func TestCertificateNamesOnlyItsNode(t *testing.T) {
	g := newAgent(t, t.TempDir(), "node-1")
	g.refresh(t, newAuthority(t), start)
	certificate, err := g.Certificate()
	must(t, err)
	leaf := certificate.Leaf
	if len(leaf.URIs) != 1 || leaf.URIs[0].String() != "godwit://node/node-1" || len(leaf.DNSNames) > 0 || leaf.IsCA {
		t.Errorf("URIs %v, DNS names %v, CA %v", leaf.URIs, leaf.DNSNames, leaf.IsCA)
	}
	must(t, g.trusts(g, start.Add(-time.Hour)))
}

// One agent follows the controller closely, and the other hears from it only
// every 80 days. They trust each other throughout two changes of root.
func TestRotationNeverBreaksTrust(t *testing.T) {
	a := newAuthority(t)
	first := a.Bundle()
	prompt, laggard := newAgent(t, t.TempDir(), "prompt"), newAgent(t, t.TempDir(), "laggard")
	renewals := 0
	for days := 0; days < 20*365; days += 20 {
		now := start.Add(time.Duration(days) * day)
		changed, err := a.Rotate(now)
		must(t, err)
		if changed {
			keys, err := a.Keys()
			must(t, err)
			a, err = ParseAuthority(a.Bundle(), keys)
			must(t, err)
		}
		if prompt.refresh(t, a, now) {
			renewals++
		}
		if days%80 == 0 {
			laggard.refresh(t, a, now)
		}
		if err := errors.Join(prompt.trusts(laggard, now), laggard.trusts(prompt, now), prompt.trusts(prompt, now.Add(200*day))); err != nil {
			t.Fatalf("day %d: %v", days, err)
		}
	}
	if bytes.Contains(a.Bundle(), first) || renewals > 70 {
		t.Errorf("%d renewals; first root kept: %v", renewals, bytes.Contains(a.Bundle(), first))
	}
}

func TestExpiredOrReplacedAuthority(t *testing.T) {
	g := newAgent(t, t.TempDir(), "node-1")
	g.refresh(t, newAuthority(t), start)
	a := newAuthority(t)
	if !g.refresh(t, a, start) {
		t.Fatal("a certificate of another authority was kept")
	}
	late := start.Add(2 * rootLife)
	_, err := a.Rotate(late)
	must(t, err)
	g.refresh(t, a, late)
	must(t, g.trusts(g, late))
}

func TestIdentitySurvivesRestartAndDamage(t *testing.T) {
	dir, a := filepath.Join(t.TempDir(), "tls"), newAuthority(t)
	g := newAgent(t, dir, "node-1")
	if _, err := g.Certificate(); !errors.Is(err, ErrNoCertificate) || g.Roots() == nil {
		t.Fatalf("before any answer: %v, roots %v", err, g.Roots())
	}
	g.refresh(t, a, start)
	info, err := os.Stat(filepath.Join(dir, keyFile))
	must(t, err)
	if info.Mode().Perm() != 0o600 {
		t.Errorf("the key has mode %v", info.Mode())
	}

	restarted := newAgent(t, dir, "node-1")
	must(t, restarted.trusts(restarted, start))
	if request, err := restarted.Request(g.request); err != nil || !bytes.Equal(request, g.request) {
		t.Errorf("a fitting request was not kept: %v", err)
	}
	if _, err := newAgent(t, dir, "renamed").Certificate(); err == nil {
		t.Error("used another node's certificate")
	}

	must(t, os.WriteFile(filepath.Join(dir, keyFile), []byte("torn"), 0o600))
	damaged := newAgent(t, dir, "node-1")
	if damaged.Install(g.certificate, a.Bundle()) == nil {
		t.Error("installed a certificate for the old key")
	}
	damaged.certificate = g.certificate
	damaged.refresh(t, a, start)
	must(t, g.trusts(damaged, start))
}

func TestMismatchedAnswerKeepsTheOldOne(t *testing.T) {
	g := newAgent(t, t.TempDir(), "node-1")
	g.refresh(t, newAuthority(t), start)
	for _, bundle := range [][]byte{nil, []byte("junk"), newAuthority(t).Bundle()} {
		if g.Install(g.certificate, bundle) == nil {
			t.Errorf("installed with the bundle %q", bundle)
		}
		must(t, g.trusts(g, start))
	}
}

func FuzzParse(f *testing.F) {
	a, g := newAuthority(f), newAgent(f, f.TempDir(), "node-1")
	g.refresh(f, a, start)
	keys, err := a.Keys()
	must(f, err)
	f.Add(a.Bundle(), keys)
	f.Add(g.request, g.certificate)
	f.Add(g.certificate, a.Bundle())
	f.Fuzz(func(t *testing.T, first, second []byte) {
		if parsed, err := ParseAuthority(first, second); err == nil && len(parsed.roots) == 0 {
			t.Error("parsed an authority with no root")
		}
		if certificate, err := a.Certify("node-1", first, second, start); err == nil {
			_, err := decodeCertificates(certificate)
			must(t, err)
		}
		if g.use(append(first, second...)) != nil {
			_, err := g.Certificate()
			must(t, err)
		}
	})
}

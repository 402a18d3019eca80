package pki

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
)

const (
	keyFile = "key.pem"
	// certificatesFile holds the node's certificate and then the trust bundle: one
	// file, so that a crash cannot leave one of them new and the other old.
	certificatesFile = "certificates.pem"
)

// ErrNoCertificate means that the controller has not answered this node's request yet.
var ErrNoCertificate = errors.New("this node has no certificate yet: check that the controller is running")

// Identity is a node's key, with the certificate and trust bundle last issued
// to it. It keeps them on disk, so that agents can restart and reach each other
// while the API server is down.
//
// Certificate and Roots may be called at any time. The other methods belong to
// one goroutine, which calls Load first.
type Identity struct {
	dir, node string
	key       *ecdsa.PrivateKey
	// stored is the content of certificatesFile, or nil if that is unknown.
	stored []byte
	issued atomic.Pointer[issued]
}

type issued struct {
	certificate *tls.Certificate
	roots       *x509.CertPool
}

// NewIdentity returns an identity kept in dir. It does not touch the disk.
func NewIdentity(dir, node string) *Identity { return &Identity{dir: dir, node: node} }

// Load reads what is on disk. A missing or damaged key is replaced and a
// certificate that does not fit is ignored, since the controller issues another.
func (id *Identity) Load() error {
	if err := id.loadKey(); err != nil {
		return err
	}
	text, err := os.ReadFile(filepath.Join(id.dir, certificatesFile))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("read certificates: %w", err)
	}
	if id.use(text) == nil {
		id.stored = text
	}
	return nil
}

func (id *Identity) loadKey() error {
	text, err := os.ReadFile(filepath.Join(id.dir, keyFile))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("read key: %w", err)
	}
	if keys, err := decodeKeys(text); err == nil {
		id.key = keys[0]
		return nil
	}
	if id.key, err = ecdsa.GenerateKey(elliptic.P256(), rand.Reader); err != nil {
		return fmt.Errorf("generate key: %w", err)
	}
	if text, err = encodeKey(id.key); err != nil {
		return err
	}
	return id.store(keyFile, text)
}

// Request returns a certificate request for this node's key: current if it is
// one, so that an unchanged request is not written again.
func (id *Identity) Request(current []byte) ([]byte, error) {
	if key, err := requestedKey(current); err == nil && key.Equal(&id.key.PublicKey) {
		return current, nil
	}
	der, err := x509.CreateCertificateRequest(rand.Reader, &x509.CertificateRequest{}, id.key)
	if err != nil {
		return nil, fmt.Errorf("sign certificate request: %w", err)
	}
	return encode(requestBlock, der), nil
}

// Install starts using the controller's answer, unless it does not fit this
// node's key and name. If only storing it fails, as on a full disk, it is in
// use all the same and the next call tries again.
func (id *Identity) Install(certificate, bundle []byte) error {
	text := slices.Concat(certificate, bundle)
	if id.stored != nil && bytes.Equal(text, id.stored) {
		return nil
	}
	if err := id.use(text); err != nil {
		return err
	}
	id.stored = nil
	if err := id.store(certificatesFile, text); err != nil {
		return err
	}
	id.stored = text
	return nil
}

func (id *Identity) use(text []byte) error {
	certificates, err := decodeCertificates(text)
	if err != nil {
		return fmt.Errorf("parse certificates: %w", err)
	}
	leaf, roots := certificates[0], certificates[1:]
	if err := checkLeaf(leaf, id.node, &id.key.PublicKey, roots); err != nil {
		return err
	}
	pool := x509.NewCertPool()
	for _, root := range roots {
		pool.AddCert(root)
	}
	id.issued.Store(&issued{&tls.Certificate{Certificate: [][]byte{leaf.Raw}, PrivateKey: id.key, Leaf: leaf}, pool})
	return nil
}

// Certificate returns the node's present certificate, or ErrNoCertificate.
func (id *Identity) Certificate() (*tls.Certificate, error) {
	if issued := id.issued.Load(); issued != nil {
		return issued.certificate, nil
	}
	return nil, ErrNoCertificate
}

// Roots returns the trusted authorities. It is never nil, which crypto/tls
// would take to mean the system's.
func (id *Identity) Roots() *x509.CertPool {
	if issued := id.issued.Load(); issued != nil {
		return issued.roots
	}
	return x509.NewCertPool()
}

// store replaces a file atomically and durably.
func (id *Identity) store(name string, text []byte) error {
	if err := os.MkdirAll(id.dir, 0o700); err != nil {
		return fmt.Errorf("store %s: %w", name, err)
	}
	path := filepath.Join(id.dir, name)
	if err := os.WriteFile(path+".new", text, 0o600); err != nil {
		return fmt.Errorf("store %s: %w", name, err)
	}
	if err := syncPath(path + ".new"); err != nil {
		return fmt.Errorf("store %s: %w", name, err)
	}
	if err := os.Rename(path+".new", path); err != nil {
		return fmt.Errorf("store %s: %w", name, err)
	}
	return errors.Join(syncPath(id.dir), syncPath(filepath.Dir(id.dir)))
}

func syncPath(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(file.Sync(), file.Close())
}

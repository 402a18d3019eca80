// Package pki issues and keeps the certificates with which agents know each
// other. A certificate names its node in exactly one URI, godwit://node/NAME,
// and serves both ends of a connection. Every key is ECDSA P-256.
package pki

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"net/url"
)

const (
	certificateBlock = "CERTIFICATE"
	requestBlock     = "CERTIFICATE REQUEST"
	keyBlock         = "PRIVATE KEY"
)

func nodeURI(node string) *url.URL {
	return &url.URL{Scheme: "godwit", Host: "node", Path: "/" + node}
}

func encode(kind string, der []byte) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der})
}

// decode parses text, which must hold blocks of one kind and at least one.
func decode[T any](text []byte, kind string, parse func([]byte) (T, error)) ([]T, error) {
	var values []T
	for len(values) == 0 || len(bytes.TrimSpace(text)) > 0 {
		var block *pem.Block
		if block, text = pem.Decode(text); block == nil || block.Type != kind {
			return nil, fmt.Errorf("expected a PEM block of type %s", kind)
		}
		value, err := parse(block.Bytes)
		if err != nil {
			return nil, err
		}
		values = append(values, value)
	}
	return values, nil
}

func decodeCertificates(text []byte) ([]*x509.Certificate, error) {
	return decode(text, certificateBlock, x509.ParseCertificate)
}

func decodeKeys(text []byte) ([]*ecdsa.PrivateKey, error) {
	return decode(text, keyBlock, func(der []byte) (*ecdsa.PrivateKey, error) {
		parsed, err := x509.ParsePKCS8PrivateKey(der)
		if err != nil {
			return nil, err
		}
		key, ok := parsed.(*ecdsa.PrivateKey)
		if !ok || key.Curve != elliptic.P256() {
			return nil, errors.New("the key is not ECDSA P-256")
		}
		return key, nil
	})
}

func encodeKey(key *ecdsa.PrivateKey) ([]byte, error) {
	der, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return nil, fmt.Errorf("encode key: %w", err)
	}
	return encode(keyBlock, der), nil
}

// requestedKey returns the key of a certificate request. Nothing else in a
// request is used: the requester does not choose its name or its rights.
func requestedKey(text []byte) (*ecdsa.PublicKey, error) {
	requests, err := decode(text, requestBlock, x509.ParseCertificateRequest)
	if err != nil {
		return nil, err
	}
	key, ok := requests[0].PublicKey.(*ecdsa.PublicKey)
	if !ok || key.Curve != elliptic.P256() {
		return nil, errors.New("the key is not ECDSA P-256")
	}
	return key, requests[0].CheckSignature()
}

// checkLeaf checks all of a node's certificate but its dates.
func checkLeaf(leaf *x509.Certificate, node string, key *ecdsa.PublicKey, roots []*x509.Certificate) error {
	if !key.Equal(leaf.PublicKey) {
		return errors.New("the certificate is for another key")
	}
	if len(leaf.URIs) != 1 || leaf.URIs[0].String() != nodeURI(node).String() {
		return fmt.Errorf("the certificate is not for node %s", node)
	}
	for _, root := range roots {
		if leaf.CheckSignatureFrom(root) == nil {
			return nil
		}
	}
	return errors.New("the certificate is not signed by a trusted authority")
}

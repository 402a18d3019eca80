// Package site is the link between two clusters: their identities, their pairing,
// and the connections from one's agents and controller to the other's gateway.
// It imports nothing from Kubernetes.
//
// A connection is TLS 1.3 with a certificate at both ends, then a hello and its
// answer, then frames. What the frames carry is one call.Stream.
package site

import (
	"fmt"
	"net"
	"regexp"
	"slices"
	"strconv"
	"sync/atomic"
)

// The reasons of this package's refusals.
const (
	ReasonUnreachable         = "SiteUnreachable"
	ReasonWrongCertificate    = "WrongCertificate"
	ReasonCertificateExpired  = "CertificateExpired"
	ReasonNotPaired           = "NotPaired"
	ReasonNamespaceNotAllowed = "NamespaceNotAllowed"
	ReasonInvitationRefused   = "InvitationRefused"
	ReasonUnknownVersion      = "UnknownVersion"
)

// version is that of Config, of invitations and of the wire.
const version = 1

// Config is how to reach a site. The controller publishes it to the agents as JSON.
type Config struct {
	// Version is zero or the present one.
	Version int `json:"version"`
	// Name is the RemoteSite's.
	Name       string   `json:"name"`
	Namespaces []string `json:"namespaces,omitempty"`
	// SharedVolumes are those, as NAMESPACE/NAME, whose blocks any migration from the site may use.
	SharedVolumes []string `json:"sharedVolumes,omitempty"`
	// NBD is set for a plain NBD target, and then nothing below is.
	NBD *NBDTarget `json:"nbd,omitempty"`

	// Address and Identity are the far gateway's, and empty until the site is paired.
	Address  string   `json:"address,omitempty"`
	Identity Identity `json:"identity,omitempty"`
	// Certificate is what to show there.
	Certificate Certificate `json:"certificate,omitzero"`
	// Acceptance makes Dial complete a pairing. Only the controller has it.
	Acceptance *Acceptance `json:"-"`
	// Meter, if it is set, has the bytes that cross the link either way added to it, with TLS.
	Meter *atomic.Int64 `json:"-"`
}

// NBDTarget is an export of any NBD server.
type NBDTarget struct {
	// Address is HOST:PORT, or the absolute path of a Unix socket.
	Address string `json:"address"`
	Export  string `json:"export,omitempty"`
}

// NewConfig returns a Config of the present version.
func NewConfig(name string, namespaces []string) Config {
	return Config{Version: version, Name: name, Namespaces: namespaces}
}

// Allows reports whether a namespace may use the site.
func (c Config) Allows(namespace string) bool { return slices.Contains(c.Namespaces, namespace) }

// addressPattern is that of a RemoteSite's address.
var addressPattern = regexp.MustCompile(`^([-_.a-zA-Z0-9]{1,253}|\[[:.a-fA-F0-9]{2,45}\]):[1-9][0-9]{0,4}$`)

// CheckAddress refuses what cannot be a gateway's address.
func CheckAddress(address string) error {
	_, port, _ := net.SplitHostPort(address)
	if _, err := strconv.ParseUint(port, 10, 16); err != nil || !addressPattern.MatchString(address) {
		return fmt.Errorf("address %.300q: give HOST:PORT, such as dr.example.com:7430", address)
	}
	return nil
}

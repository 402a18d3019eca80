package sandbox

import (
	"cmp"
	"errors"
	"math/rand/v2"
	"net"
	"strconv"
	"syscall"
)

// Ports come from below the range that Linux hands to outgoing connections, so
// that none of those takes the port of a process that is down for a while.
const (
	firstPort = 20000
	portCount = 12000
)

const loopback = "127.0.0.1"

// ip returns where a process listens.
func (s *Sandbox) ip(name string) string { return cmp.Or(s.options.Hosts[name].IP, loopback) }

func (s *Sandbox) freeAddress(name string) (string, error) { return freeAddressOn(s.ip(name)) }

// FreeAddress returns a loopback address on which nothing listens.
func FreeAddress() (string, error) { return freeAddressOn(loopback) }

func freeAddressOn(ip string) (string, error) {
	for range 100 {
		address := net.JoinHostPort(ip, strconv.Itoa(firstPort+rand.IntN(portCount)))
		if addressFree(address) {
			return address, nil
		}
	}
	return "", errors.New("found no free port on " + ip)
}

func addressFree(address string) bool {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		// The address is that of a host, which one process has to itself.
		return errors.Is(err, syscall.EADDRNOTAVAIL)
	}
	return listener.Close() == nil
}

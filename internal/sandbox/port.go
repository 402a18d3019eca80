package sandbox

import (
	"errors"
	"math/rand/v2"
	"net"
	"strconv"
)

// Ports come from below the range that Linux hands to outgoing connections, so
// that none of those takes the port of a process that is down for a while.
const (
	firstPort = 20000
	portCount = 12000
)

// FreeAddress returns a loopback address on which nothing listens.
func FreeAddress() (string, error) {
	for range 100 {
		address := net.JoinHostPort("127.0.0.1", strconv.Itoa(firstPort+rand.IntN(portCount)))
		if addressFree(address) {
			return address, nil
		}
	}
	return "", errors.New("found no free port on 127.0.0.1")
}

func addressFree(address string) bool {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return false
	}
	return listener.Close() == nil
}

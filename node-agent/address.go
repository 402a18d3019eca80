package nodeagent

import (
	"cmp"
	"fmt"
	"net"
	"strconv"
)

// advertised returns the address that other agents are told to dial.
func advertised(wanted, listening string) (string, error) {
	host, port, err := net.SplitHostPort(cmp.Or(wanted, listening))
	if err != nil {
		return "", fmt.Errorf("--advertise must be HOST:PORT: %w", err)
	}
	if host == "" || net.ParseIP(host).IsUnspecified() {
		return "", fmt.Errorf("other agents cannot dial %s: name this node's address in --listen or --advertise", cmp.Or(wanted, listening))
	}
	switch number, err := strconv.ParseUint(port, 10, 16); {
	case err != nil:
		return "", fmt.Errorf("--advertise has the port %q: use a number from 0 to 65535", port)
	case number == 0:
		if _, port, err = net.SplitHostPort(listening); err != nil {
			return "", err
		}
	}
	return net.JoinHostPort(host, port), nil
}

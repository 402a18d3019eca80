// Package netns makes hosts out of network namespaces, and cuts the ways between
// them. It needs root, iproute2, nsenter and nft.
package netns

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
)

// Configure runs ip commands, one a line, in the network namespace of a process.
func Configure(pid int, commands string) error {
	_, err := run(commands, "nsenter", "-n", "-t", strconv.Itoa(pid), "ip", "-batch", "-")
	return err
}

func run(input string, args ...string) (string, error) {
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Stdin = strings.NewReader(input)
	output, err := cmd.CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("set up the network with %s: %w: %s", strings.Join(args, " "), err, output)
	}
	return string(output), nil
}

// Router is the namespace of this process. All that its hosts send to each other
// passes through it, and it reaches each of them whatever is cut.
type Router struct{ hosts, cuts atomic.Int32 }

// NewRouter refuses a namespace that is in use, so it never changes a real network.
func NewRouter() (*Router, error) {
	interfaces, err := net.Interfaces()
	if err != nil {
		return nil, err
	}
	for _, i := range interfaces {
		if i.Flags&net.FlagUp != 0 {
			return nil, fmt.Errorf("a router needs a new network namespace, and in this one %s is up", i.Name)
		}
	}
	err = errors.Join(Configure(os.Getpid(), "link set lo up"), os.WriteFile("/proc/sys/net/ipv4/ip_forward", []byte("1"), 0))
	return &Router{}, err
}

// Host is a network namespace with one address. It lasts as long as this process.
type Host struct {
	IP  string
	pid int
}

// AddHost makes a host that has a route to every other.
func (r *Router) AddHost() (Host, error) {
	holder := exec.Command("sleep", "infinity")
	holder.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET, Setsid: true, Pdeathsig: syscall.SIGKILL}
	if err := holder.Start(); err != nil {
		return Host{}, fmt.Errorf("make a network namespace: %w", err)
	}
	number := r.hosts.Add(1)
	h, gateway := Host{fmt.Sprintf("10.77.%d.2", number), holder.Process.Pid}, fmt.Sprintf("10.77.%d.1", number)
	return h, errors.Join(
		Configure(os.Getpid(), fmt.Sprintf(`link add host%[1]d type veth peer name eth0 netns %[2]d
			address add %[3]s/24 dev host%[1]d
			link set host%[1]d up`, number, h.pid, gateway)),
		Configure(h.pid, fmt.Sprintf(`link set lo up
			address add %s/24 dev eth0
			link set eth0 up
			route add default via %s`, h.IP, gateway)),
	)
}

// Enter makes a command run on the host, under the process ID that it is started with.
func (h Host) Enter(cmd *exec.Cmd) (err error) {
	cmd.Args = append([]string{"nsenter", "-n", "-t", strconv.Itoa(h.pid), cmd.Path}, cmd.Args[1:]...)
	cmd.Path, err = exec.LookPath("nsenter")
	return err
}

var packetCount = regexp.MustCompile(`packets (\d+)`)

// Cut silently drops what some hosts send to others, and nothing that goes the
// other way. restore ends that, and counts the packets that were dropped.
func (r *Router) Cut(from, to []Host) (restore func() (packets int, err error), err error) {
	table := fmt.Sprint("cut", r.cuts.Add(1))
	_, err = run(fmt.Sprintf(`table ip %s {
		chain cut {
			type filter hook forward priority 0
			ip saddr { %s } ip daddr { %s } counter drop
		}
	}`, table, addresses(from), addresses(to)), "nft", "-f", "-")
	return func() (int, error) {
		listing, err := run("", "nft", "list", "table", "ip", table)
		if err == nil {
			_, err = run("", "nft", "delete", "table", "ip", table)
		}
		count := packetCount.FindStringSubmatch(listing)
		if err != nil || count == nil {
			return 0, errors.Join(fmt.Errorf("end the cut %q", listing), err)
		}
		return strconv.Atoi(count[1])
	}, err
}

func addresses(hosts []Host) string {
	var all []string
	for _, h := range hosts {
		all = append(all, h.IP)
	}
	return strings.Join(all, ", ")
}

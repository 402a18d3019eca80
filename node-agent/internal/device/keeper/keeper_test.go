package keeper

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

var quiet = slog.New(slog.DiscardHandler)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// startKeeper returns a function that stops the keeper and gives its result.
func startKeeper(t *testing.T, dir string) func() error {
	ctx, cancel := context.WithCancel(t.Context())
	result := make(chan error, 1)
	go func() { result <- Run(ctx, dir, quiet) }()
	return func() error {
		cancel()
		return <-result
	}
}

// addPipe gives a pipe's writing end to the client, and returns the other.
func addPipe(t *testing.T, c *Client, name string) int {
	var pipe [2]int
	must(t, unix.Pipe2(pipe[:], unix.O_CLOEXEC))
	c.Add(name, pipe[1])
	return pipe[0]
}

func TestDescriptorsOutliveEachSide(t *testing.T) {
	// The folder's path does not fit in a socket address.
	dir := filepath.Join(t.TempDir(), strings.Repeat("x", 100))
	first := NewClient(dir, quiet)
	must(t, first.Collect(t.Context()))
	readers := make([]int, 300)
	for i := range readers {
		readers[i] = addPipe(t, first, fmt.Sprint(i))
	}
	stop := startKeeper(t, dir)
	must(t, first.Share(t.Context()))
	must(t, stop())
	stop = startKeeper(t, dir)
	must(t, first.Close())
	unix.Close(readers[0])

	second := NewClient(dir, quiet)
	must(t, second.Collect(t.Context()))
	must(t, stop())
	if second.live() != len(readers)-1 || second.Has("0") {
		t.Errorf("%d descriptors of %d came back, after one ended", second.live(), len(readers))
	}
	for i := 1; i < len(readers); i++ {
		name, got := fmt.Sprint(i), make([]byte, 8)
		fd, err := second.Duplicate(name)
		must(t, err)
		_, err = unix.Write(fd, []byte(name))
		must(t, err)
		if n, err := unix.Read(readers[i], got); err != nil || string(got[:n]) != name {
			t.Errorf("descriptor %s leads elsewhere", name)
		}
		unix.Close(fd)
		unix.Close(readers[i])
	}
	must(t, second.Close())
}

func TestKeeperSurvivesBadAgents(t *testing.T) {
	dir := t.TempDir()
	stop := startKeeper(t, dir)
	first := NewClient(dir, quiet)
	reader := addPipe(t, first, "pipe")
	defer unix.Close(reader)
	must(t, first.Close())

	for _, packet := range []string{"nonsense", magic + "\x02\x01", magic + "\x01\x02no descriptor"} {
		conn, err := net.DialUnix(network, nil, &net.UnixAddr{Name: first.socket})
		must(t, err)
		_, err = conn.Write([]byte(packet))
		must(t, err)
		if m, err := receive(conn); err == nil && m.kind != done {
			t.Errorf("%q was answered with %+v", packet, m)
		}
		conn.Close()
	}
	second := NewClient(dir, quiet)
	must(t, second.Collect(t.Context()))
	must(t, stop())
	if !second.Has("pipe") {
		t.Error("the descriptor is gone")
	}
	second.held.close()
	must(t, second.Close())
}

func TestLaterKeeperIsRefusedByName(t *testing.T) {
	dir := t.TempDir()
	listener, err := listen(filepath.Join(dir, socketName))
	must(t, err)
	defer listener.Close()
	go func() {
		if conn, err := listener.AcceptUnix(); err == nil {
			defer conn.Close()
			_ = expect(conn, hello)
			_, _ = conn.Write([]byte(magic + "\x02"))
		}
	}()
	if err := NewClient(dir, quiet).Collect(t.Context()); !errors.Is(err, errVersion) {
		t.Errorf("Collect gave %v", err)
	}
}

func TestVersion1(t *testing.T) {
	for packet, m := range map[string]message{"GWKP\x01\x01": {kind: hello}, "GWKP\x01\x02db": {kind: hold, name: "db"}, "GWKP\x01\x03": {kind: done}} {
		if got := m.encode(); string(got) != packet {
			t.Errorf("%+v is encoded as %q", m, got)
		}
	}
}

func FuzzMessage(f *testing.F) {
	f.Add(message{kind: hello}.encode())
	f.Add(message{kind: hold, name: "db"}.encode())
	f.Fuzz(func(t *testing.T, packet []byte) {
		if m, err := decode(packet); err == nil && (len(m.name) > maxName || !bytes.Equal(m.encode(), packet)) {
			t.Fatalf("%q was read as %+v", packet, m)
		}
	})
}

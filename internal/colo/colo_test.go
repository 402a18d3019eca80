package colo

import (
	"bytes"
	"crypto/tls"
	"io"
	"net"
	"strings"
	"testing"

	"github.com/godwit-storage/godwit/internal/testenv"
)

func TestCommandsThatALeaseCouldNotStop(t *testing.T) {
	for command, mend := range map[string]string{
		"qemu -m 1G -name S -run-with chroot=/x": "",
		"":                                       "after --",
		"qemu -daemonize":                        "leave it out",
		"qemu --runas nobody":                    "leave it out",
		"qemu -run-with user=nobody":             "leave it out",
		"qemu -incoming defer":                   "leave out -incoming",
		"qemu -S":                                "leave out -S",
	} {
		if err := checkCommand(strings.Fields(command)); (err == nil) != (mend == "") || err != nil && !strings.Contains(err.Error(), mend) {
			t.Errorf("%q: got %v, want %q", command, err, mend)
		}
	}
}

func TestCommandThatForksQEMUIsRefused(t *testing.T) {
	s := &side{Options: Options{Command: []string{"sh", "-c", `(echo '{"QMP":{}}' >&3); read -r line <&3`}}}
	if _, err := s.startQEMU(t.Context()); err == nil || !strings.Contains(err.Error(), "make it exec QEMU") {
		t.Errorf("got %v", err)
	}
}

func TestCommandThatChangesUserIsRefused(t *testing.T) {
	testenv.Root(t)
	setpriv := testenv.Tool(t, "setpriv", "util-linux")
	s := &side{Options: Options{Command: []string{setpriv, "--reuid", "65534", "sh", "-c", `echo '{"QMP":{}}' >&3; read -r line <&3`}}}
	if _, err := s.startQEMU(t.Context()); err == nil || !strings.Contains(err.Error(), "could outlive") {
		t.Errorf("got %v", err)
	}
}

func TestOnlyTheNamedKeyIsTrusted(t *testing.T) {
	var ids [3]identity
	for i := range ids {
		var err error
		if ids[i], err = newIdentity(); err != nil {
			t.Fatal(err)
		}
	}
	primary, secondary, stranger := ids[0], ids[1], ids[2]
	connects := func(client, server *tls.Config) bool {
		a, b := net.Pipe()
		served := make(chan error)
		go func() {
			err := tls.Server(b, server).Handshake()
			b.Close()
			served <- err
		}()
		err := tls.Client(a, client).Handshake()
		if err == nil {
			_, _ = io.Copy(io.Discard, a)
		}
		a.Close()
		return <-served == nil && err == nil
	}
	dials, accepts := primary.config(secondary.contact("host:1")), secondary.config(primary.contact(""))
	older := dials.Clone()
	older.NextProtos = nil
	if !connects(dials, accepts) {
		t.Error("the two sides did not connect")
	}
	if connects(stranger.config(secondary.contact("")), accepts) || connects(dials, secondary.config("")) {
		t.Error("the secondary let a stranger in")
	}
	if connects(dials, stranger.config(primary.contact(""))) {
		t.Error("the primary trusted a stranger")
	}
	if connects(older, accepts) {
		t.Error("the secondary let in another protocol")
	}
}

func FuzzWords(f *testing.F) {
	f.Add([]byte("\x00\x00\x00\x00\x00\x00\x00\x02\x00\x00\x00\x05\x00\x00\x00\x06\x00\x00\x00\x02"))
	f.Add([]byte("\x00\x00\x00\x00\x00\x00\x00\x05"))
	f.Fuzz(func(t *testing.T, stream []byte) {
		var passed bytes.Buffer
		n := uint64(0)
		_, err := followWords(bytes.NewReader(stream), func(w word, checkpoint uint64) error {
			if want := []word{wordLoaded, wordReply, wordReceived}[n%3]; n > 0 && w != want || checkpoint != (n+2)/3 {
				t.Fatalf("word %d is %d, of checkpoint %d", n, w, checkpoint)
			}
			n++
			return w.send(&passed)
		})
		if err == nil || !bytes.HasPrefix(stream, passed.Bytes()) {
			t.Fatalf("passed on %x of %x: %v", passed.Bytes(), stream, err)
		}
	})
}

func TestHelloOfVersion1(t *testing.T) {
	if h, err := readHello(strings.NewReader("\x01\x02\x00\x00\x07\xd0"), 2); err != nil || h != (hello{1, 2, 2000}) {
		t.Errorf("got %+v, %v", h, err)
	}
	if _, err := readHello(strings.NewReader("\x01\x04\x00\x00\x07\xd0"), 2); err == nil || !strings.Contains(err.Error(), "--netdev") {
		t.Errorf("a primary with a network more: %v", err)
	}
}

func FuzzHello(f *testing.F) {
	f.Add([]byte("\x01\x02\x00\x00\x07\xd0"))
	f.Fuzz(func(t *testing.T, data []byte) {
		if h, err := readHello(bytes.NewReader(data), 2); err == nil && (h.Channel >= 2 || h.lease() <= 0) {
			t.Fatalf("accepted %+v", h)
		}
	})
}

func FuzzMonitor(f *testing.F) {
	f.Add([]byte(`{"id":1,"return":{}}` + "\n" + `{"id":1,"error":{"desc":"again"}}` + "\n"))
	f.Add([]byte(`{"event":"SHUTDOWN","data":{"guest":true,"reason":"guest-shutdown"}}` + "\n"))
	f.Fuzz(func(t *testing.T, said []byte) {
		m, answer := newMonitor(nil), make(chan message, 1)
		m.pending[1] = answer
		m.next("SHUTDOWN")
		m.listen(bytes.NewReader(said))
		if len(answer)+len(m.pending) != 1 {
			t.Fatalf("%d answers, and %d calls wait", len(answer), len(m.pending))
		}
	})
}

package limits

import (
	"bytes"
	"errors"
	"io"
	"log/slog"
	"math"
	"net"
	"strings"
	"testing"
)

func TestUnpromised(t *testing.T) {
	for _, c := range []struct{ capacity, promised, percent, want int64 }{
		{1 << 30, 1 << 50, 0, math.MaxInt64},
		{1 << 30, 0, 100, 1 << 30},
		{1 << 30, 1 << 30, 250, 3 << 29},
		{1 << 30, 1<<30 + 1, 100, 0},
		{0, 0, 100, 0},
		{1 << 50, 1 << 50, math.MaxInt32, math.MaxInt64},
	} {
		if got := Unpromised(c.capacity, c.promised, c.percent); got != c.want {
			t.Errorf("%+v: got %d", c, got)
		}
	}
}

func TestListenerTurnsAwayOnlyWhatIsPastItsLimit(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	var log bytes.Buffer
	plain, err := net.Listen("tcp", "127.0.0.1:0")
	must(err)
	l, accepted := Listener(plain, 2, slog.New(slog.NewTextHandler(&log, nil))), make(chan net.Conn)
	defer l.Close()
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			accepted <- conn
		}
	}()
	dial := func() net.Conn {
		conn, err := net.Dial("tcp", l.Addr().String())
		must(err)
		t.Cleanup(func() { conn.Close() })
		return conn
	}
	admitted := func() net.Conn {
		dial()
		conn := <-accepted
		t.Cleanup(func() { conn.Close() })
		return conn
	}
	refused := func() {
		t.Helper()
		if _, err := dial().Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
			t.Fatalf("a connection past the limit got %v", err)
		}
	}
	first := admitted()
	admitted()
	refused()
	first.Close()
	first.Close() // frees one place, not two
	admitted()
	if !strings.Contains(log.String(), "limit=2") {
		t.Errorf("the log does not name the limit: %s", &log)
	}
	refused()
}

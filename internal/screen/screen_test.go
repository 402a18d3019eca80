package screen

import (
	"errors"
	"io"
	"net"
	"testing"
)

func TestASilentCallerHoldsUpNoOtherAndClosingEndsEveryOutlet(t *testing.T) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	served, idle, ended := NewOutlet(l.Addr(), l.Close), NewOutlet(l.Addr(), nil), make(chan struct{})
	go func() {
		defer close(ended)
		Each(l, 3, func(conn net.Conn) {
			first := make([]byte, 1)
			if _, err := io.ReadFull(conn, first); err != nil || !map[byte]*Outlet{'s': served, 'i': idle}[first[0]].Offer(conn) {
				conn.Close()
			}
		}, served, idle)
	}()
	dial := func(text string) net.Conn {
		conn, err := net.Dial("tcp", l.Addr().String())
		if err == nil {
			_, err = io.WriteString(conn, text)
		}
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { conn.Close() })
		return conn
	}
	silent, unwanted, wanted := dial(""), dial("i"), dial("s")
	conn, err := served.Accept()
	if err != nil || conn.RemoteAddr().String() != wanted.LocalAddr().String() {
		t.Fatalf("accepted %v, %v", conn, err)
	}
	conn.Close()

	served.Close()
	if _, err := unwanted.Read(make([]byte, 1)); err == nil {
		t.Error("a connection that nobody accepts was left open")
	}
	if _, err := idle.Accept(); !errors.Is(err, net.ErrClosed) {
		t.Errorf("the other outlet says %v", err)
	}
	silent.Close()
	<-ended
}

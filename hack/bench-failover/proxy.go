package main

import (
	"context"
	"io"
	"net"
	"sync/atomic"
)

// meter counts the bytes that its proxies carry, in both directions.
type meter struct{ bytes atomic.Int64 }

func (m *meter) Write(p []byte) (int, error) {
	m.bytes.Add(int64(len(p)))
	return len(p), nil
}

// proxy returns an address whose connections go to target, until ctx ends.
func (m *meter) proxy(ctx context.Context, target string) (string, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	context.AfterFunc(ctx, func() { listener.Close() })
	go func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			go m.carry(near, target)
		}
	}()
	return listener.Addr().String(), nil
}

// carry closes both connections as soon as either ends, whatever the cause.
func (m *meter) carry(near net.Conn, target string) {
	defer near.Close()
	far, err := net.Dial("tcp", target)
	if err != nil {
		return
	}
	defer far.Close()
	go func() {
		_, _ = io.Copy(far, io.TeeReader(near, m))
		far.Close()
	}()
	_, _ = io.Copy(near, io.TeeReader(far, m))
}

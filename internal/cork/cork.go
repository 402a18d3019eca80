// Package cork lies beneath TLS, which would otherwise make a system call for every
// record of 16 KiB.
package cork

import (
	"bufio"
	"net"
	"sync"
)

const (
	readBytes  = 64 << 10
	writeBytes = 256 << 10
)

var writeBuffers = sync.Pool{New: func() any { return bufio.NewWriterSize(nil, writeBytes) }}

// Conn reads ahead, and gathers writes on request.
type Conn struct {
	net.Conn
	in *bufio.Reader

	// mu is needed because TLS also writes while reading, to answer or send an alert.
	mu     sync.Mutex
	corked *bufio.Writer
}

// New wraps a connection.
func New(conn net.Conn) *Conn { return &Conn{Conn: conn, in: bufio.NewReaderSize(conn, readBytes)} }

func (c *Conn) Read(p []byte) (int, error) { return c.in.Read(p) }

func (c *Conn) Write(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.corked != nil {
		return c.corked.Write(p)
	}
	return c.Conn.Write(p)
}

// Cork gathers writes until Uncork, in a buffer that is borrowed for that long.
func (c *Conn) Cork() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.corked = writeBuffers.Get().(*bufio.Writer)
	c.corked.Reset(c.Conn)
}

// Uncork writes what is left.
func (c *Conn) Uncork() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	err := c.corked.Flush()
	c.corked.Reset(nil)
	writeBuffers.Put(c.corked)
	c.corked = nil
	return err
}

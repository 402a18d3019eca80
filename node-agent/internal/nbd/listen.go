package nbd

import (
	"net"
	"os"
	"path/filepath"
	"sync"

	"github.com/godwit-storage/godwit/internal/sockpath"
)

// Listen is sockpath.Listen, for a socket that closing the listener removes.
func Listen(path string) (net.Listener, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	l, err := sockpath.Listen(path)
	if err != nil {
		return nil, err
	}
	return &socketFile{Listener: l, path: path}, nil
}

type socketFile struct {
	net.Listener
	path   string
	remove sync.Once
}

func (s *socketFile) Addr() net.Addr { return &net.UnixAddr{Net: "unix", Name: s.path} }

// Close removes the file first: once we stop listening, a successor may replace it.
func (s *socketFile) Close() error {
	s.remove.Do(func() { os.Remove(s.path) })
	return s.Listener.Close()
}

package nbd

import (
	"context"
	"errors"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/godwit-storage/godwit/internal/nbdclient"
)

func TestSocketIsPrivateWhateverTheUmask(t *testing.T) {
	path := filepath.Join(t.TempDir(), "s")
	defer syscall.Umask(syscall.Umask(0))
	l, err := Listen(path)
	must(t, err)
	defer l.Close()
	info, err := os.Lstat(path)
	must(t, err)
	equal(t, info.Mode(), fs.ModeSocket|0o600)
}

func TestListenReplacesOnlyAStaleSocket(t *testing.T) {
	t.Chdir(t.TempDir())
	live, err := net.ListenUnix("unix", &net.UnixAddr{Name: "s"})
	must(t, err)
	live.SetUnlinkOnClose(false)
	_, err = Listen("s")
	equal(t, errors.Is(err, syscall.EADDRINUSE), true)
	must(t, live.Close())

	must(t, os.WriteFile("file", nil, 0o600))
	must(t, os.Symlink("s", "symlink"))
	for _, path := range []string{"file", "symlink"} {
		_, err = Listen(path)
		equal(t, errors.Is(err, fs.ErrExist), true)
	}

	l, err := Listen("s")
	must(t, err)
	must(t, l.Close())
	_, err = os.Lstat("s")
	equal(t, errors.Is(err, fs.ErrNotExist), true)
}

func TestLongPath(t *testing.T) {
	dir := filepath.Join(t.TempDir(), strings.Repeat("d", 200))
	must(t, os.Mkdir(dir, 0o700))
	path := filepath.Join(dir, "nbd.sock")
	l, err := Listen(path)
	must(t, err)
	equal(t, l.Addr().String(), path)
	ctx, cancel := context.WithCancel(t.Context())
	result := make(chan error)
	go func() { result <- Serve(ctx, l, newVolume(4096), quiet) }()

	c, err := nbdclient.Dial(ctx, "unix", path, exportName)
	must(t, err)
	defer c.Close()
	must(t, c.Flush())
	cancel()
	must(t, <-result)
	_, err = os.Lstat(path)
	equal(t, errors.Is(err, fs.ErrNotExist), true)

	if _, err := Listen(filepath.Join(dir, strings.Repeat("s", 200))); err == nil {
		t.Error("bound a file name that is itself too long")
	}
}

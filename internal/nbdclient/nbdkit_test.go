package nbdclient

import (
	"bytes"
	"crypto/rand"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/godwit-storage/godwit/internal/testenv"
)

func dialNbdkit(t *testing.T, args ...string) (*Client, *os.Process) {
	t.Helper()
	dir := t.TempDir()
	// A relative socket path keeps nbdkit within sun_path wherever dir is.
	cmd := exec.Command(testenv.Tool(t, "nbdkit", "nbdkit"), append([]string{"--exit-with-parent", "-U", "./s"}, args...)...)
	cmd.Dir = dir
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	})
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(5 * time.Millisecond) {
		c, err := Dial(t.Context(), "unix", filepath.Join(dir, "s"), "disk")
		if err == nil {
			t.Cleanup(func() { c.Close() })
			return c, cmd.Process
		}
		if time.Now().After(deadline) {
			t.Fatal(err)
		}
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Error(err)
	}
}

func random(n int) []byte {
	p := make([]byte, n)
	_, _ = rand.Read(p)
	return p
}

func expectContents(t *testing.T, c *Client, off int64, want []byte) {
	t.Helper()
	got := make([]byte, len(want))
	if n, err := c.ReadAt(got, off); err != nil || n != len(want) || !bytes.Equal(got, want) {
		t.Errorf("read at %d gave %d bytes, equal %v, error %v", off, n, bytes.Equal(got, want), err)
	}
}

func TestConcurrentCallers(t *testing.T) {
	c, _ := dialNbdkit(t, "memory", "8G")
	if c.Size() != 8<<30 {
		t.Fatalf("size is %d", c.Size())
	}
	var callers sync.WaitGroup
	for i := range 16 {
		callers.Go(func() {
			off := int64(i) << 29
			for round := range 10 {
				data := random(512 << round)
				_, err := c.WriteAt(data, off)
				must(t, err)
				expectContents(t, c, off, data)
			}
			must(t, c.Flush())
		})
	}
	callers.Wait()

	must(t, c.WriteZeroes(0, c.Size()))
	expectContents(t, c, 15<<29, make([]byte, 4096))
	must(t, c.Trim(0, c.Size()))
}

func TestTransfersAreSplitToTheServersMaximum(t *testing.T) {
	c, _ := dialNbdkit(t, "--filter=blocksize-policy", "memory", "4M", "blocksize-maximum=64K", "blocksize-error-policy=error")
	data := random(1<<20 + 512)
	must(t, c.WriteFUA(data, 512))
	expectContents(t, c, 512, data)
}

func TestServerWithoutFUAOrZeroes(t *testing.T) {
	c, _ := dialNbdkit(t, "--filter=fua", "--filter=nozero", "memory", "4M")
	data := random(3 << 20)
	must(t, c.WriteFUA(data, 0))
	must(t, c.WriteZeroes(512, 2<<20+512))
	clear(data[512 : 2<<20+1024])
	expectContents(t, c, 0, data)
}

func TestServerErrorsLeaveTheClientUsable(t *testing.T) {
	c, _ := dialNbdkit(t, "full", "1M")
	if _, err := c.WriteAt(random(512), 0); !errors.Is(err, syscall.ENOSPC) {
		t.Errorf("write to a full disk: %v", err)
	}
	for _, off := range []int64{-1, 1 << 20} {
		if _, err := c.ReadAt(make([]byte, 512), off); !errors.Is(err, syscall.EINVAL) {
			t.Errorf("read at %d: %v", off, err)
		}
	}
	expectContents(t, c, 0, make([]byte, 512))
}

func TestKilledServer(t *testing.T) {
	c, server := dialNbdkit(t, "--filter=delay", "memory", "1M", "rdelay=600")
	result := make(chan error)
	go func() {
		_, err := c.ReadAt(make([]byte, 512), 0)
		result <- err
	}()
	must(t, c.Flush())
	must(t, server.Kill())
	for _, err := range []error{<-result, c.Flush()} {
		if !errors.Is(err, ErrDisconnected) {
			t.Errorf("got %v", err)
		}
	}
}

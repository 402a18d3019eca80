// Package sockpath makes and reaches Unix sockets, also at paths that do not fit in a socket address.
package sockpath

import (
	"fmt"
	"os"
	"path/filepath"
	"syscall"
)

// longest leaves room in sun_path for the terminating zero.
const longest = len(syscall.RawSockaddrUnix{}.Path) - 1

// With calls use with a name for path that is short enough to bind or dial. The
// name is valid only during the call.
func With(path string, use func(short string) error) error {
	if len(path) <= longest {
		return use(path)
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	defer dir.Close()
	alias := fmt.Sprintf("/proc/self/fd/%d", dir.Fd())
	short := filepath.Join(alias, filepath.Base(path))
	if _, err := os.Stat(alias); err != nil || len(short) > longest {
		return fmt.Errorf("socket path %s is longer than %d bytes: choose a shorter one", path, longest)
	}
	return use(short)
}

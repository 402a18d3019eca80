// Package testenv lets a test say what it needs from the machine. A test whose
// need is not met is skipped with the reason, except under CI=true, where it
// fails so that coverage cannot vanish unnoticed.
package testenv

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// Missing ends a test that cannot run here.
func Missing(t testing.TB, reason string) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatalf("%s (CI=true forbids skipping)", reason)
	}
	t.Skip(reason)
}

// Tool returns the path of a program that debianPackage provides.
func Tool(t testing.TB, name, debianPackage string) string {
	t.Helper()
	// Debian leaves the sbin folders out of an ordinary user's PATH.
	for _, candidate := range []string{name, filepath.Join("/usr/sbin", name), filepath.Join("/sbin", name)} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	Missing(t, "needs "+name+": apt-get install "+debianPackage)
	return ""
}

// Root ends the test unless it runs as root.
func Root(t testing.TB) {
	t.Helper()
	if os.Geteuid() != 0 {
		Missing(t, "needs root")
	}
}

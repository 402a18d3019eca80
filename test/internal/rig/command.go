package rig

import (
	"bytes"
	"os/exec"
	"strings"
)

// Run runs a program in the sandbox's folder, and returns its standard output.
func (c *Cluster) Run(program string, args ...string) string {
	c.t.Helper()
	var stderr bytes.Buffer
	cmd := exec.CommandContext(c.Ctx, program, args...)
	cmd.Dir, cmd.Stderr = c.Dir(), &stderr
	stdout, err := cmd.Output()
	if err != nil {
		c.t.Fatalf("%s %s: %v\n%s%s", program, strings.Join(args, " "), err, stdout, &stderr)
	}
	return string(stdout)
}

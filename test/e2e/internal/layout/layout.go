// Package layout says where things are in an end-to-end cluster: what the
// program that runs one and the tests that use it must agree on.
package layout

import (
	"fmt"
	"hash/crc32"
	"path/filepath"
)

// Ready starts the line that the cluster prints once it can be used.
const Ready = "The cluster is ready"

// Nodes are the names of the nodes.
var Nodes = []string{"node-1", "node-2", "node-3"}

// Dir is the absolute path of a cluster's folder.
type Dir string

// Path returns a path in the folder.
func (d Dir) Path(names ...string) string {
	return filepath.Join(append([]string{string(d)}, names...)...)
}

// Kubeconfig is the administrator's. It works in the cluster's network namespace.
func (d Dir) Kubeconfig() string { return d.Path("kubeconfig") }

// Init holds the host's ID of the process whose namespaces are the cluster's.
func (d Dir) Init() string { return d.Path("init.pid") }

// PID holds the ID, within the cluster, of a program such as "node-1/kubelet".
// A node's name alone stands for a process in that node's namespaces.
func (d Dir) PID(program string) string { return d.Path(program + ".pid") }

// Log holds a program's output.
func (d Dir) Log(program string) string { return d.Path(program + ".log") }

// PodLogs is where a node's kubelet keeps the output of containers.
func (d Dir) PodLogs(node string) string { return d.Path(node, "log", "pods") }

// Name marks what the cluster makes in tables that the whole machine shares.
func (d Dir) Name() string { return fmt.Sprintf("e2e-%08x", crc32.ChecksumIEEE([]byte(d))) }

// KubeletDir is the kubelet's folder, as each node sees it.
func (d Dir) KubeletDir() string { return "/var/lib/kubelet-" + d.Name() }

// RunDir is Godwit's run folder, as each node sees it.
func (d Dir) RunDir() string { return "/run/godwit-" + d.Name() }

// WriterImage holds the writer, and serves as the pods' sandbox image too.
const WriterImage = "localhost/writer:e2e"

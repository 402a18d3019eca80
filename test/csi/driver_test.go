package csi

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/test/internal/rig"
)

const (
	rwo  = spec.VolumeCapability_AccessMode_SINGLE_NODE_MULTI_WRITER
	rwop = spec.VolumeCapability_AccessMode_SINGLE_NODE_SINGLE_WRITER
	rwx  = spec.VolumeCapability_AccessMode_MULTI_NODE_MULTI_WRITER

	claimNamespace = "csi.storage.k8s.io/pvc/namespace"
)

func block(mode spec.VolumeCapability_AccessMode_Mode) *spec.VolumeCapability {
	return &spec.VolumeCapability{
		AccessMode: &spec.VolumeCapability_AccessMode{Mode: mode},
		AccessType: &spec.VolumeCapability_Block{Block: &spec.VolumeCapability_BlockVolume{}},
	}
}

func filesystem(fsType string, flags ...string) *spec.VolumeCapability {
	return &spec.VolumeCapability{
		AccessMode: &spec.VolumeCapability_AccessMode{Mode: rwo},
		AccessType: &spec.VolumeCapability_Mount{Mount: &spec.VolumeCapability_MountVolume{FsType: fsType, MountFlags: flags}},
	}
}

// driver is one test's view of the shared cluster.
type driver struct {
	*rig.Cluster
	t          *testing.T
	controller spec.ControllerClient
	nodes      map[string]spec.NodeClient
}

func newDriver(t *testing.T) *driver {
	t.Helper()
	d := &driver{Cluster: sharedCluster(t), t: t, nodes: map[string]spec.NodeClient{}}
	d.controller = spec.NewControllerClient(d.dial(controllerSocket()))
	for _, node := range d.Nodes() {
		d.nodes[node] = spec.NewNodeClient(d.dial(nodeSocket(node)))
	}
	return d
}

func (d *driver) dial(socket string) *grpc.ClientConn {
	promptly := backoff.DefaultConfig
	promptly.BaseDelay, promptly.Multiplier = promptly.BaseDelay/10, 1
	conn, err := grpc.NewClient("unix://"+socket, grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithConnectParams(grpc.ConnectParams{Backoff: promptly, MinConnectTimeout: patience}), grpc.WithDefaultCallOptions(grpc.WaitForReady(true)))
	d.Must(err)
	d.t.Cleanup(func() { conn.Close() })
	return conn
}

func (d *driver) refused(err error, code codes.Code, words string) {
	d.t.Helper()
	if status.Code(err) != code || !strings.Contains(err.Error(), words) {
		d.t.Fatalf("got %v, want %s with %q", err, code, words)
	}
}

func unique(prefix string) string { return prefix + "-" + strings.ToLower(rand.Text()[:8]) }

func createRequest(size int64, capability *spec.VolumeCapability) *spec.CreateVolumeRequest {
	return &spec.CreateVolumeRequest{
		Name: unique("pvc"), CapacityRange: &spec.CapacityRange{RequiredBytes: size},
		VolumeCapabilities: []*spec.VolumeCapability{capability}, Parameters: map[string]string{claimNamespace: metav1.NamespaceDefault},
	}
}

type volume struct {
	*driver
	id, name   string
	capability *spec.VolumeCapability
}

func (d *driver) create(size int64, capability *spec.VolumeCapability) *volume {
	d.t.Helper()
	request := createRequest(size, capability)
	response, err := d.controller.CreateVolume(d.Ctx, request)
	d.Must(err)
	v := &volume{d, response.GetVolume().GetVolumeId(), request.GetName(), capability}
	_, err = d.AwaitVolume(d.Ctx, v.name, sandbox.Healthy)
	d.Must(err)
	return v
}

func (v *volume) object() *sandbox.Volume {
	v.t.Helper()
	object, err := v.Volume(v.Ctx, v.name)
	v.Must(err)
	return object
}

func (v *volume) attachments() []v1alpha1.Attachment { return v.object().Status.Attachments }

func (v *volume) awaitReleased() {
	v.t.Helper()
	_, err := v.AwaitVolume(v.Ctx, v.name, func(o *sandbox.Volume) bool { return len(o.Status.Attachments) == 0 })
	v.Must(err)
}

func (v *volume) delete() error {
	_, err := v.controller.DeleteVolume(v.Ctx, &spec.DeleteVolumeRequest{VolumeId: v.id})
	return err
}

// devices counts the kernel's devices of the volume, on all nodes.
func (v *volume) devices() (n int) {
	files, err := filepath.Glob("/sys/block/loop*/loop/backing_file")
	v.Must(err)
	for _, file := range files {
		if label, _ := os.ReadFile(file); bytes.Contains(label, []byte(v.id)) {
			n++
		}
	}
	return n
}

// user is a pod and its publication of a volume.
type user struct {
	*volume
	pod      *corev1.Pod
	node     string
	path     string
	readOnly bool
}

func (d *driver) newPod(node string, changes ...func(*corev1.Pod)) *corev1.Pod {
	d.t.Helper()
	pod := &corev1.Pod{
		ObjectMeta: metav1.ObjectMeta{Namespace: metav1.NamespaceDefault, Name: unique("pod")},
		Spec:       corev1.PodSpec{NodeName: node, Containers: []corev1.Container{{Name: "main", Image: "none"}}},
	}
	for _, change := range changes {
		change(pod)
	}
	d.Must(d.Client().Create(d.Ctx, pod))
	return pod
}

func (d *driver) forceDelete(pod *corev1.Pod) {
	d.t.Helper()
	d.Must(d.Client().Delete(d.Ctx, pod, client.GracePeriodSeconds(0)))
}

func (v *volume) user(node string, changes ...func(*corev1.Pod)) *user {
	v.t.Helper()
	u := &user{volume: v, pod: v.newPod(node, changes...), node: node}
	u.path = nodePath(node, "kubelet", "pods", u.pod.Name, "a target; $(of) 'odd' name")
	v.Must(os.MkdirAll(filepath.Dir(u.path), 0o700))
	return u
}

// use returns a new pod to which the volume is published.
func (v *volume) use(node string, changes ...func(*corev1.Pod)) *user {
	v.t.Helper()
	u := v.user(node, changes...)
	v.Must(u.publish())
	return u
}

func (u *user) staging() string { return nodePath(u.node, "kubelet", "staging", u.id) }

func (u *user) publish() error {
	_, err := u.nodes[u.node].NodeStageVolume(u.Ctx, &spec.NodeStageVolumeRequest{VolumeId: u.id, StagingTargetPath: u.staging(), VolumeCapability: u.capability})
	if err != nil {
		return err
	}
	_, err = u.nodes[u.node].NodePublishVolume(u.Ctx, &spec.NodePublishVolumeRequest{
		VolumeId: u.id, StagingTargetPath: u.staging(), TargetPath: u.path, VolumeCapability: u.capability, Readonly: u.readOnly,
		VolumeContext: map[string]string{
			"csi.storage.k8s.io/pod.namespace": u.pod.Namespace,
			"csi.storage.k8s.io/pod.name":      u.pod.Name,
			"csi.storage.k8s.io/pod.uid":       string(u.pod.UID),
		},
	})
	return err
}

func (u *user) unpublish() error {
	_, err := u.nodes[u.node].NodeUnpublishVolume(u.Ctx, &spec.NodeUnpublishVolumeRequest{VolumeId: u.id, TargetPath: u.path})
	if _, statErr := os.Lstat(u.path); err == nil && !errors.Is(statErr, os.ErrNotExist) {
		return fmt.Errorf("%s is still there", u.path)
	}
	return err
}

func (u *user) unstage() error {
	_, err := u.nodes[u.node].NodeUnstageVolume(u.Ctx, &spec.NodeUnstageVolumeRequest{VolumeId: u.id, StagingTargetPath: u.staging()})
	return err
}

func (u *user) leave() {
	u.t.Helper()
	u.Must(u.unpublish())
	u.Must(u.unstage())
}

// deviceNumber is that of the device that the pod sees, or of its file system's.
func (u *user) deviceNumber() uint64 {
	u.t.Helper()
	var stat syscall.Stat_t
	u.Must(syscall.Stat(u.path, &stat))
	if u.capability.GetBlock() != nil {
		return stat.Rdev
	}
	return stat.Dev
}

// file is the block device, or a file in the file system.
func (u *user) file() string {
	if u.capability.GetBlock() != nil {
		return u.path
	}
	return filepath.Join(u.path, "data")
}

// open returns the file as a process of the pod has it: through a mount of its
// own, so that it does not keep the target busy.
func (u *user) open() *os.File {
	u.t.Helper()
	mount, err := unix.OpenTree(unix.AT_FDCWD, u.path, unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC)
	u.Must(err)
	defer unix.Close(mount)
	file, err := os.OpenFile(fmt.Sprint("/proc/self/fd/", mount, strings.TrimPrefix(u.file(), u.path)), os.O_RDWR|os.O_CREATE, 0o600)
	u.Must(err)
	u.t.Cleanup(func() { file.Close() })
	return file
}

func page(text string) []byte { return append([]byte(text), make([]byte, 4096-len(text))...) }

func cache(file *os.File, text string) error {
	_, err := file.WriteAt(page(text), 0)
	return err
}

func store(file *os.File, text string) error { return errors.Join(cache(file, text), file.Sync()) }

func (u *user) write(text string) {
	u.t.Helper()
	file := u.open()
	u.Must(errors.Join(store(file, text), file.Close()))
}

// expect reads past the cache.
func (u *user) expect(text string) {
	u.t.Helper()
	file, err := os.OpenFile(u.file(), os.O_RDONLY|syscall.O_DIRECT, 0)
	u.Must(err)
	defer file.Close()
	aligned, err := syscall.Mmap(-1, 0, 4096, syscall.PROT_READ|syscall.PROT_WRITE, syscall.MAP_ANON|syscall.MAP_PRIVATE)
	u.Must(err)
	_, err = file.ReadAt(aligned, 0)
	got := string(bytes.TrimRight(aligned, "\x00"))
	if u.Must(errors.Join(err, syscall.Munmap(aligned))); got != text {
		u.t.Fatalf("read %q, want %q", got, text)
	}
}

func (d *driver) expectFenced(file *os.File) {
	d.t.Helper()
	if err := store(file, "stale"); !errors.Is(err, syscall.EIO) && !errors.Is(err, syscall.EROFS) {
		d.t.Fatalf("a revoked writer got %v", err)
	}
}

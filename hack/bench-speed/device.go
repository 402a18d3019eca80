package main

import (
	"context"
	"errors"
	"os"
	"time"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/godwit-storage/godwit/internal/sandbox"
)

// enableDevices gives each node of a sandbox that has not started a keeper and the CSI node service.
func (l *lab) enableDevices(ctx context.Context) error {
	for number := range sandbox.DefaultNodes {
		node := sandbox.NodeName(number + 1)
		run := l.path(node, "run")
		l.Flags[node] = []string{"--kubelet-dir", l.path(node, "kubelet"), "--run-dir", run, "--front-end", "fuse"}
		if err := os.MkdirAll(run, 0o700); err != nil {
			return err
		}
		if err := l.serve(ctx, l.path(node, "run", "keeper.sock"), l.Programs.Godwit, "keeper", "--run-dir", run); err != nil {
			return err
		}
	}
	return nil
}

// publishToPod does what the kubelet does for a pod with a block volume, on the primary's node.
func publishToPod(ctx context.Context, l *lab, s store) (endpoint, error) {
	v := s.(*volume)
	node, id := v.Status.Primary, v.Status.VolumeID
	pod := &corev1.Pod{
		ObjectMeta: metav1.ObjectMeta{Namespace: v.Namespace, Name: v.Name},
		Spec:       corev1.PodSpec{NodeName: node, Containers: []corev1.Container{{Name: "fio", Image: "none"}}},
	}
	staging, target := l.path(node, "kubelet", "staging", id), l.path(node, "kubelet", "pods", pod.Name, "disk")
	if err := errors.Join(l.Client().Create(ctx, pod), os.MkdirAll(l.path(node, "kubelet", "pods", pod.Name), 0o700)); err != nil {
		return endpoint{}, err
	}
	conn, err := grpc.NewClient("unix://"+l.path(node, "kubelet", "plugins", "csi.godwit.io", "csi.sock"),
		grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithDefaultCallOptions(grpc.WaitForReady(true)))
	if err != nil {
		return endpoint{}, err
	}
	driver := spec.NewNodeClient(conn)
	l.atEnd(func() error {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 30*time.Second)
		defer cancel()
		defer conn.Close()
		return sandbox.Poll(ctx, func() error {
			_, err := driver.NodeUnpublishVolume(ctx, &spec.NodeUnpublishVolumeRequest{VolumeId: id, TargetPath: target})
			if err == nil {
				_, err = driver.NodeUnstageVolume(ctx, &spec.NodeUnstageVolumeRequest{VolumeId: id, StagingTargetPath: staging})
			}
			return err
		})
	})
	block := &spec.VolumeCapability{
		AccessMode: &spec.VolumeCapability_AccessMode{Mode: spec.VolumeCapability_AccessMode_MULTI_NODE_MULTI_WRITER},
		AccessType: &spec.VolumeCapability_Block{Block: &spec.VolumeCapability_BlockVolume{}},
	}
	if _, err := driver.NodeStageVolume(ctx, &spec.NodeStageVolumeRequest{VolumeId: id, StagingTargetPath: staging, VolumeCapability: block}); err != nil {
		return endpoint{}, err
	}
	_, err = driver.NodePublishVolume(ctx, &spec.NodePublishVolumeRequest{
		VolumeId: id, StagingTargetPath: staging, TargetPath: target, VolumeCapability: block,
		VolumeContext: map[string]string{
			"csi.storage.k8s.io/pod.namespace": pod.Namespace,
			"csi.storage.k8s.io/pod.name":      pod.Name,
			"csi.storage.k8s.io/pod.uid":       string(pod.UID),
		},
	})
	if err != nil {
		return endpoint{}, err
	}
	// The grant has raised the revision.
	return fileEndpoint(target), v.awaitHealthy(ctx)
}

// loopOverNbdfuse uses direct I/O, or the page cache would answer in the server's place.
func loopOverNbdfuse(ctx context.Context, l *lab, s store) (endpoint, error) {
	dir, file := l.path("nbdfuse"), l.path("nbdfuse", "disk")
	if err := os.Mkdir(dir, 0o700); err != nil {
		return endpoint{}, err
	}
	// Only after nbdfuse has been killed, as it would end by itself.
	l.atEnd(func() error {
		if err := unix.Unmount(dir, unix.MNT_DETACH); !errors.Is(err, unix.EINVAL) {
			return err
		}
		return nil
	})
	if err := l.serve(ctx, file, "nbdfuse", file, "--unix", s.(*image).socket); err != nil {
		return endpoint{}, err
	}
	ctx = context.WithoutCancel(ctx)
	device, err := output(ctx, "losetup", "--find", "--show", "--direct-io=on", file)
	if err != nil {
		return endpoint{}, err
	}
	l.atEnd(func() error {
		_, err := output(ctx, "losetup", "--detach", string(device))
		return err
	})
	return fileEndpoint(string(device)), nil
}

package csi

import (
	"context"
	"errors"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/watch"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/internal/attachment"
	"github.com/godwit-storage/godwit/internal/ctxtime"
)

const (
	// kubeletTime lets the kubelet unpublish first, which unmounts cleanly.
	kubeletTime = time.Second
	retryPause  = time.Second
)

// watchPods releases this node's attachments when their pods end. The kubelet
// unpublishes only once a pod's processes have stopped, which for one that was
// deleted by force can be long after its grace is over.
func (n *node) watchPods(ctx context.Context) {
	for reported := false; ; {
		err := n.followPods(ctx)
		if err != nil && !reported && ctx.Err() == nil {
			n.Log.Warn("cannot watch this node's pods; retrying", "error", err)
		}
		reported = err != nil
		if !ctxtime.Sleep(ctx, retryPause) {
			return
		}
	}
}

func (n *node) followPods(ctx context.Context) error {
	stream, err := n.API.Watch(ctx, &corev1.PodList{}, client.MatchingFields{"spec.nodeName": n.Node})
	if err != nil {
		return err
	}
	defer stream.Stop()
	// Pods may have ended while nothing was watching.
	if err := n.review(ctx, func(record) bool { return true }); err != nil {
		return err
	}
	for event := range stream.ResultChan() {
		pod, ok := event.Object.(*corev1.Pod)
		if !ok {
			return apierrors.FromObject(event.Object)
		}
		if event.Type == watch.Deleted || attachment.Finished(pod) {
			if err := n.review(ctx, func(r record) bool { return slices.Contains(r.Pods, pod.UID) }); err != nil {
				return err
			}
		}
	}
	return nil
}

// review starts a check of each volume concerned, so that a slow one delays no
// other. A check that fails is left to the kubelet's calls and the controller.
func (n *node) review(ctx context.Context, concerned func(record) bool) error {
	volumes, err := n.records.volumes()
	for _, volume := range volumes {
		if r, err := n.records.load(volume); err == nil && !concerned(r) {
			continue
		}
		time.AfterFunc(kubeletTime, func() {
			if err := n.releaseIfAbandoned(ctx, volume); err != nil && !errors.Is(err, errNoVolume) && ctx.Err() == nil {
				n.Log.Warn("cannot check whether a volume's pods are gone", "volume", volume, "error", err)
			}
		})
	}
	return err
}

func (n *node) releaseIfAbandoned(ctx context.Context, volume string) error {
	r, end, err := n.begin(ctx, volume)
	if err != nil {
		return err
	}
	defer end()
	v, err := findVolume(ctx, n.API, volume)
	if err != nil {
		return err
	}
	a := attachment.On(&v.Status, n.Node)
	if a == nil {
		return nil
	}
	gone, err := attachment.Survey(ctx, n.API, *a)
	if err != nil || len(gone.Abandoned(*a)) == 0 {
		return err
	}
	return n.release(ctx, volume, a.Grant, r)
}

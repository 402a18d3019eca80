package status

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
)

// Releases says what runs in a cluster.
type Releases struct {
	// Agents lists the nodes by their agents' release.
	Agents map[string][]string `json:"agents"`
	// ControllerImages are those of its pods, if the user may list them.
	ControllerImages []string `json:"controllerImages,omitempty"`
}

// ReadReleases needs the right to list StorageNodes.
func ReadReleases(ctx context.Context, api client.Reader) (*Releases, error) {
	var nodes v1alpha1.StorageNodeList
	if err := api.List(ctx, &nodes); apierrors.IsNotFound(err) {
		return nil, errNotInstalled
	} else if err != nil {
		return nil, fmt.Errorf("list storagenodes: %w", err)
	}
	var pods corev1.PodList
	err := api.List(ctx, &pods, client.MatchingLabels{"app.kubernetes.io/name": "godwit", "app.kubernetes.io/component": "controller"})
	if err != nil && !apierrors.IsForbidden(err) {
		return nil, fmt.Errorf("list the controller's pods: %w", err)
	}
	var images []string
	for _, pod := range pods.Items {
		if i := slices.IndexFunc(pod.Spec.Containers, func(c corev1.Container) bool { return c.Name == "controller" }); i >= 0 {
			images = append(images, pod.Spec.Containers[i].Image)
		}
	}
	slices.Sort(images)
	return &Releases{Agents: AgentReleases(nodes.Items), ControllerImages: slices.Compact(images)}, nil
}

// AgentReleases lists the nodes by their agents' release.
func AgentReleases(nodes []v1alpha1.StorageNode) map[string][]string {
	releases := map[string][]string{}
	for _, node := range nodes {
		release := cmp.Or(node.Status.Version, "unknown")
		releases[release] = append(releases[release], node.Name)
	}
	return releases
}

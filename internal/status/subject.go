package status

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"slices"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

const (
	volumeKind     = "ReplicatedVolume"
	nodeKind       = "StorageNode"
	siteKind       = "RemoteSite"
	repositoryKind = "CheckpointRepository"
)

// otherKinds are read only for their conditions. Those that others refer to come last.
var otherKinds = []string{"VolumeCheckpoint", "CheckpointSchedule", "CheckpointAccess", "VolumeRestore", "WANMigration", "ImageTransfer", "VolumeVerification", repositoryKind, siteKind}

// subject is an object of any kind, with the names that advice about it may use.
type subject struct {
	kind, namespace, name string
	conditions            []metav1.Condition

	site, repository, machine string
	volumes                   []string
	// node is a node, or that of a volume's copy which is away or has failed.
	node string
	// stale is the node of a copy that could be promoted.
	stale string
}

// ResourceOf returns the plural by which Report.Forbidden names a kind.
func ResourceOf(kind string) string {
	plural, _ := meta.UnsafeGuessKindToResource(v1alpha1.GroupVersion.WithKind(kind))
	return plural.Resource
}

func volumeSubject(v *v1alpha1.ReplicatedVolume) subject {
	s := subject{kind: volumeKind, namespace: v.Namespace, name: v.Name, conditions: v.Status.Conditions}
	switch {
	case v.Spec.Mirror != nil:
		s.site = v.Spec.Mirror.Site
	case v.Status.Migration != nil:
		s.site = v.Status.Migration.Site
	case v.Spec.MigratedFrom != nil:
		s.site = v.Spec.MigratedFrom.Site
	}
	if v.Status.Source != nil {
		s.repository = v.Status.Source.Repository
	}
	out := func(r v1alpha1.Replica) bool {
		return r.State == v1alpha1.ReplicaOffline || r.State == v1alpha1.ReplicaFailed
	}
	// A member's node is the one whose return loses nothing.
	s.node = cmp.Or(firstCopy(v, func(r v1alpha1.Replica) bool { return out(r) && kubeapi.InSet(&v.Status, r.Node) }), firstCopy(v, out))
	s.stale = firstCopy(v, func(r v1alpha1.Replica) bool { return r.State == v1alpha1.ReplicaCatchingUp && !r.Incomplete })
	return s
}

func nodeSubject(node *v1alpha1.StorageNode) subject {
	return subject{kind: nodeKind, name: node.Name, node: node.Name, conditions: node.Status.Conditions}
}

// selection is how the kinds that act on volumes name them.
type selection struct {
	Volume         string   `json:"volume"`
	Volumes        []string `json:"volumes"`
	VirtualMachine string   `json:"virtualMachine"`
	Repository     string   `json:"repository"`
}

// outline is what the other kinds have in common.
type outline struct {
	Spec struct {
		selection
		Template *selection `json:"template"`
		Site     string     `json:"site"`
	} `json:"spec"`
	Status struct {
		Volumes    []struct{ Name string } `json:"volumes"`
		Conditions []metav1.Condition      `json:"conditions"`
	} `json:"status"`
}

func listSubjects(ctx context.Context, api client.Reader, kind, namespace string) (subjects []subject, err error) {
	var list unstructured.UnstructuredList
	list.SetGroupVersionKind(v1alpha1.GroupVersion.WithKind(kind + "List"))
	if err := api.List(ctx, &list, client.InNamespace(namespace)); err != nil {
		return nil, err
	}
	for _, item := range list.Items {
		var o outline
		text, err := item.MarshalJSON()
		if err == nil {
			err = json.Unmarshal(text, &o)
		}
		if err != nil {
			return nil, fmt.Errorf("read %s: %w", item.GetName(), err)
		}
		chosen := cmp.Or(o.Spec.Template, &o.Spec.selection)
		s := subject{
			kind: kind, namespace: item.GetNamespace(), name: item.GetName(), conditions: o.Status.Conditions,
			site: o.Spec.Site, repository: chosen.Repository, machine: chosen.VirtualMachine, volumes: append(chosen.Volumes, chosen.Volume),
		}
		for _, volume := range o.Status.Volumes {
			s.volumes = append(s.volumes, volume.Name)
		}
		switch kind {
		case siteKind:
			s.site = s.name
		case repositoryKind:
			s.repository = s.name
		}
		subjects = append(subjects, s)
	}
	return subjects, nil
}

func (s subject) uses(v *v1alpha1.ReplicatedVolume) bool {
	return slices.Contains(s.volumes, v.Name) || slices.Contains(v.Status.VirtualMachines, s.machine)
}

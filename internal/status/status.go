// Package status reads how volumes and what they depend on are doing, and says
// what to do next about each thing that is not well. It changes nothing.
package status

import (
	"context"
	"errors"
	"fmt"
	"slices"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

var errNotInstalled = errors.New("this cluster has no Godwit: godwit doctor says whether it is fit for it")

// Query says what to report on.
type Query struct {
	// Namespace is empty for all.
	Namespace string
	// Volume limits the report to one volume and what concerns it.
	Volume string
	// Mirrors limits it to mirrors and their sites.
	Mirrors bool
	Shell   Shell
}

// Report is what godwit status prints. Scripts rely on its JSON names.
type Report struct {
	Volumes  []Volume  `json:"volumes"`
	Nodes    []Node    `json:"nodes"`
	Findings []Finding `json:"findings"`
	// Forbidden lists the resources that the user may not read, which are left out.
	Forbidden []string `json:"forbidden,omitempty"`
}

// Problems counts the findings that will not pass by themselves.
func (r *Report) Problems() (count int) {
	for _, f := range r.Findings {
		if f.Severity == Problem {
			count++
		}
	}
	return count
}

// Read fails only if the volumes cannot be read, or the API server fails.
func Read(ctx context.Context, api client.Reader, q Query) (*Report, error) {
	volumes, err := readVolumes(ctx, api, q)
	if err != nil {
		return nil, err
	}
	controller, err := FindController(ctx, api)
	if err != nil {
		return nil, err
	}
	r := &Report{Volumes: []Volume{}, Nodes: []Node{}, Findings: []Finding{}}
	j := judge{shell: q.Shell, system: controller.Namespace}
	if controller.Silent {
		r.Findings = append(r.Findings, j.silentController())
	}
	concerned := map[string][]string{}
	for i := range volumes {
		v := &volumes[i]
		s := volumeSubject(v)
		if q.Mirrors {
			s.conditions = slices.DeleteFunc(slices.Clone(s.conditions), isNot(v1alpha1.ConditionMirrored))
		}
		r.Volumes, r.Findings = append(r.Volumes, describeVolume(v)), append(r.Findings, j.findings(s)...)
		concerned[siteKind] = append(concerned[siteKind], s.site)
		for _, replica := range v.Status.Replicas {
			concerned[nodeKind] = append(concerned[nodeKind], replica.Node)
		}
	}
	if !q.Mirrors {
		var nodes v1alpha1.StorageNodeList
		if err := r.tolerate("storagenodes", api.List(ctx, &nodes)); err != nil {
			return nil, err
		}
		for i := range nodes.Items {
			if node := &nodes.Items[i]; q.Volume == "" || slices.Contains(concerned[nodeKind], node.Name) {
				r.Nodes, r.Findings = append(r.Nodes, describeNode(node)), append(r.Findings, j.findings(nodeSubject(node))...)
			}
		}
	}
	for _, kind := range otherKinds {
		if q.Mirrors && kind != siteKind {
			continue
		}
		subjects, err := listSubjects(ctx, api, kind, q.Namespace)
		if err := r.tolerate(ResourceOf(kind), err); err != nil {
			return nil, err
		}
		for _, s := range subjects {
			related := slices.Contains(concerned[kind], s.name) || q.Volume != "" && s.uses(&volumes[0])
			if related || q.Volume == "" && !q.Mirrors {
				r.Findings = append(r.Findings, j.findings(s)...)
				concerned[siteKind] = append(concerned[siteKind], s.site)
				concerned[repositoryKind] = append(concerned[repositoryKind], s.repository)
			}
		}
	}
	// Problems come first.
	slices.SortStableFunc(r.Findings, func(a, b Finding) int { return b.Severity.rank() - a.Severity.rank() })
	return r, nil
}

func readVolumes(ctx context.Context, api client.Reader, q Query) ([]v1alpha1.ReplicatedVolume, error) {
	if q.Volume != "" {
		v, err := kubeapi.GetVolume(ctx, api, client.ObjectKey{Namespace: q.Namespace, Name: q.Volume})
		if err != nil {
			return nil, err
		}
		if q.Mirrors && !mirrored(v) {
			return nil, fmt.Errorf("volume %s has no mirror: godwit mirror start makes one", v.Name)
		}
		return []v1alpha1.ReplicatedVolume{*v}, nil
	}
	var list v1alpha1.ReplicatedVolumeList
	if err := api.List(ctx, &list, client.InNamespace(q.Namespace)); apierrors.IsNotFound(err) {
		return nil, errNotInstalled
	} else if err != nil {
		return nil, fmt.Errorf("list the volumes: %w", err)
	}
	return slices.DeleteFunc(list.Items, func(v v1alpha1.ReplicatedVolume) bool { return q.Mirrors && !mirrored(&v) }), nil
}

// tolerate passes over what a tenant may not list, and a kind that the cluster's release lacks.
func (r *Report) tolerate(resource string, err error) error {
	switch {
	case apierrors.IsForbidden(err):
		r.Forbidden = append(r.Forbidden, resource)
	case client.IgnoreNotFound(err) != nil && !meta.IsNoMatchError(err):
		return fmt.Errorf("list %s: %w", resource, err)
	}
	return nil
}

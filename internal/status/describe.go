package status

import (
	"slices"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

// Volume summarises a ReplicatedVolume.
type Volume struct {
	Namespace string `json:"namespace"`
	Name      string `json:"name"`
	// State is Healthy, Degraded, Full, Damaged, Starting, Unavailable, Migrated or Deleting.
	State     string `json:"state"`
	SizeBytes int64  `json:"sizeBytes"`
	Replicas  int32  `json:"replicas"`
	InSync    int32  `json:"inSync"`
	Primary   string `json:"primary,omitempty"`
	Copies    []Copy `json:"copies"`
	// UsedBy lists VMs and pods, as vm/NAME and pod/NAME.
	UsedBy []string `json:"usedBy,omitempty"`
	Mirror *Mirror  `json:"mirror,omitempty"`
}

// Copy is one replica of a volume.
type Copy struct {
	Node  string                `json:"node"`
	State v1alpha1.ReplicaState `json:"state"`
	Fault string                `json:"fault,omitempty"`
}

// Mirror is one side of a volume's mirror.
type Mirror struct {
	Site string              `json:"site,omitempty"`
	Role v1alpha1.MirrorRole `json:"role,omitempty"`
	// State is the reason of the condition Mirrored, or Stopped.
	State      string `json:"state"`
	Consistent bool   `json:"consistent"`
	// The lag is absent until it has been measured.
	LagSeconds *int64 `json:"lagSeconds,omitempty"`
	LagBytes   *int64 `json:"lagBytes,omitempty"`
}

// Node summarises a StorageNode.
type Node struct {
	Name string `json:"name"`
	// State is Ready, NotReady, Unschedulable or Evacuating.
	State         string `json:"state"`
	CapacityBytes int64  `json:"capacityBytes"`
	UsedBytes     int64  `json:"usedBytes"`
	FreeBytes     int64  `json:"freeBytes"`
	Zone          string `json:"zone,omitempty"`
	Address       string `json:"address,omitempty"`
	Version       string `json:"version,omitempty"`
}

func describeVolume(v *v1alpha1.ReplicatedVolume) Volume {
	d := Volume{
		Namespace: v.Namespace, Name: v.Name, State: volumeState(v), SizeBytes: v.Status.Size,
		Replicas: v.Spec.Replicas, Primary: v.Status.Primary, Copies: []Copy{}, Mirror: describeMirror(v),
	}
	if d.SizeBytes == 0 {
		d.SizeBytes = kubeapi.WantedSize(v)
	}
	for _, r := range v.Status.Replicas {
		d.Copies = append(d.Copies, Copy{Node: r.Node, State: r.State, Fault: r.Fault})
		if r.State == v1alpha1.ReplicaInSync || r.State == v1alpha1.ReplicaSecondary {
			d.InSync++
		}
	}
	for _, name := range v.Status.VirtualMachines {
		d.UsedBy = append(d.UsedBy, "vm/"+name)
	}
	for _, attachment := range v.Status.Attachments {
		for _, pod := range attachment.Pods {
			d.UsedBy = append(d.UsedBy, "pod/"+pod.Name)
		}
	}
	return d
}

func volumeState(v *v1alpha1.ReplicatedVolume) string {
	holds := func(condition string) bool { return meta.IsStatusConditionTrue(v.Status.Conditions, condition) }
	switch ready := meta.FindStatusCondition(v.Status.Conditions, v1alpha1.ConditionReady); {
	case v.DeletionTimestamp != nil:
		return "Deleting"
	case ready == nil || ready.Reason == "Starting":
		return "Starting"
	case ready.Status != metav1.ConditionTrue:
		return "Unavailable"
	case holds(v1alpha1.ConditionDamaged):
		return "Damaged"
	case holds(v1alpha1.ConditionDiskFull):
		return "Full"
	case holds(v1alpha1.ConditionDegraded):
		return "Degraded"
	case v.Status.Migration != nil && v.Status.Migration.Switched:
		return "Migrated"
	}
	return "Healthy"
}

func mirrored(v *v1alpha1.ReplicatedVolume) bool {
	return v.Spec.Mirror != nil || v.Status.Mirror != nil
}

func describeMirror(v *v1alpha1.ReplicatedVolume) *Mirror {
	if !mirrored(v) {
		return nil
	}
	m := &Mirror{State: "Stopped"}
	if v.Spec.Mirror != nil {
		m.Site, m.State = v.Spec.Mirror.Site, "Starting"
		if c := meta.FindStatusCondition(v.Status.Conditions, v1alpha1.ConditionMirrored); c != nil {
			m.State = c.Reason
		}
	}
	if status := v.Status.Mirror; status != nil {
		m.Role, m.Consistent = status.Role, status.Consistent
		if status.ObservedAt != nil {
			m.LagSeconds, m.LagBytes = &status.LagSeconds, &status.LagBytes
		}
	}
	return m
}

func describeNode(node *v1alpha1.StorageNode) Node {
	status := &node.Status
	d := Node{Name: node.Name, State: "Ready", CapacityBytes: status.Capacity.Value(), Zone: status.Zone, Address: status.Address, Version: status.Version}
	if status.Used != nil && status.Free != nil {
		d.UsedBytes, d.FreeBytes = status.Used.Value(), status.Free.Value()
	}
	switch {
	case !kubeapi.NodeReady(node):
		d.State = "NotReady"
	case node.Spec.Evacuate:
		d.State = "Evacuating"
	case node.Spec.Unschedulable:
		d.State = "Unschedulable"
	}
	return d
}

// firstCopy returns the node of the first copy that fits, or nothing.
func firstCopy(v *v1alpha1.ReplicatedVolume, fits func(v1alpha1.Replica) bool) string {
	if i := slices.IndexFunc(v.Status.Replicas, fits); i >= 0 {
		return v.Status.Replicas[i].Node
	}
	return ""
}

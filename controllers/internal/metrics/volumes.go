package metrics

import (
	"time"

	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/internal/series"
)

var (
	volumeCondition = series.Gauge("volume_condition", "1 if a volume's condition is true, and otherwise 0.", "namespace", "volume", "condition")
	volumeSize      = series.Gauge("volume_size_bytes", "The size that a volume's clients see.", "namespace", "volume")
	volumeEpoch     = series.Gauge("volume_epoch", "Rises with every start of a primary. 0 until a volume has first served.", "namespace", "volume")
	volumePrimary   = series.Gauge("volume_primary", "Always 1. The label names the primary's node.", "namespace", "volume", "node")
	replicasWanted  = series.Gauge("volume_wanted_replicas", "The copies that a volume asks for.", "namespace", "volume")
	requestLimit    = series.Gauge("volume_limit_requests_per_second", "A volume's limit on requests, on each node.", "namespace", "volume")
	byteLimit       = series.Gauge("volume_limit_bytes_per_second", "A volume's limit on bandwidth, on each node.", "namespace", "volume")
	replicaState    = series.Gauge("replica_state", "Always 1. The label names a copy's state.", "namespace", "volume", "node", "state")
	lagSeconds      = series.Gauge("mirror_lag_seconds", "The age of the oldest write that a volume's far copy lacks.", "namespace", "volume")
	lagBytes        = series.Gauge("mirror_lag_bytes", "The data that a volume's far copy lacks, before compression.", "namespace", "volume")
)

type lag struct {
	age   time.Duration
	bytes int64
}

// NoteLag gives a mirror's lag, which is served for as long as the volume is mirrored.
func (c *Cluster) NoteLag(volume client.ObjectKey, age time.Duration, bytes int64) {
	c.lags.Store(volume, lag{age, bytes})
}

// ForgetLag frees what NoteLag kept.
func (c *Cluster) ForgetLag(volume client.ObjectKey) { c.lags.Delete(volume) }

func (c *Cluster) describeVolumes(to series.Sink, volumes []v1alpha1.ReplicatedVolume) {
	for i := range volumes {
		v := &volumes[i]
		if kubeapi.Released(v) {
			continue // Another's finalizer holds it, and its conditions are no longer kept.
		}
		addConditions(to, volumeCondition, v.Status.Conditions, v.Namespace, v.Name)
		to.Add(volumeSize, float64(v.Status.Size), v.Namespace, v.Name)
		to.Add(volumeEpoch, float64(v.Status.Epoch), v.Namespace, v.Name)
		to.Add(replicasWanted, float64(v.Spec.Replicas), v.Namespace, v.Name)
		if iops := v.Spec.IOLimits.IOPS; iops > 0 {
			to.Add(requestLimit, float64(iops), v.Namespace, v.Name)
		}
		if bandwidth := v.Spec.IOLimits.Bandwidth; bandwidth != nil {
			to.Add(byteLimit, float64(bandwidth.Value()), v.Namespace, v.Name)
		}
		if v.Status.Primary != "" {
			to.Add(volumePrimary, 1, v.Namespace, v.Name, v.Status.Primary)
		}
		for _, r := range v.Status.Replicas {
			if r.State != "" {
				to.Add(replicaState, 1, v.Namespace, v.Name, r.Node, string(r.State))
			}
		}
		noted, _ := c.lags.Load(client.ObjectKeyFromObject(v))
		if l, ok := noted.(lag); ok && v.Spec.Mirror != nil {
			to.Add(lagSeconds, l.age.Seconds(), v.Namespace, v.Name)
			to.Add(lagBytes, float64(l.bytes), v.Namespace, v.Name)
		}
	}
}

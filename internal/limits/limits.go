// Package limits holds the limits of docs/limits.md that more than one package
// enforces or reports. The CRDs repeat some as literals, and their tests compare the two.
package limits

const (
	// MinVolumeBytes and MaxVolumeBytes bound a volume's size.
	MinVolumeBytes = 1 << 20
	MaxVolumeBytes = 64 << 40
	// MaxReplicas is the most copies of one volume.
	MaxReplicas = 5
	// MaxCopiesPerNode is the most volumes that are placed on one node.
	MaxCopiesPerNode = 1024

	// MaxCheckpointVolumes is the most volumes in one checkpoint.
	MaxCheckpointVolumes = 64
	// MaxCheckpointsPerVolume keeps a schedule that deletes nothing from filling etcd.
	MaxCheckpointsPerVolume = 10_000

	// MinIOPS and MinBandwidth keep a limited volume usable. MaxBandwidth keeps a typing error from passing for a limit.
	MinIOPS      = 10
	MinBandwidth = 1 << 20
	MaxBandwidth = 1 << 40
)

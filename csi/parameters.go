package csi

import (
	"crypto/sha256"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"k8s.io/apimachinery/pkg/api/resource"
	"k8s.io/apimachinery/pkg/util/validation"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/limits"
)

// The keys that the provisioner and the kubelet add.
const (
	reservedPrefix    = "csi.storage.k8s.io/"
	claimNamespaceKey = reservedPrefix + "pvc/namespace"
	podNamespaceKey   = reservedPrefix + "pod.namespace"
	podNameKey        = reservedPrefix + "pod.name"
	podUIDKey         = reservedPrefix + "pod.uid"
	ephemeralKey      = reservedPrefix + "ephemeral"
)

// bandwidthForm is that of spec.ioLimits.bandwidth. It leaves out exponents, which can take minutes to compare.
var bandwidthForm = regexp.MustCompile(`^[0-9]{1,13}([.][0-9]{1,3})?([kMGT]|[KMGT]i)?$`)

// parameters are those of a StorageClass.
type parameters struct {
	layout
	// ioLimits are only what a volume starts with, so they are never compared with it.
	ioLimits v1alpha1.IOLimits
}

type layout struct {
	replicas, minReplicas int32
	followVM              v1alpha1.FollowVM
}

func parseParameters(given map[string]string) (parameters, error) {
	p := parameters{layout: layout{replicas: 2, minReplicas: 1, followVM: v1alpha1.FollowPrimary}}
	counts := map[string]*int32{"replicas": &p.replicas, "minReplicas": &p.minReplicas}
	for _, key := range slices.Sorted(maps.Keys(given)) {
		switch value := given[key]; {
		case counts[key] != nil:
			n, err := strconv.ParseInt(value, 10, 32)
			if err != nil || n < 1 || n > limits.MaxReplicas {
				return p, status.Errorf(codes.InvalidArgument, "parameter %s is %q: use a number from 1 to %d", key, value, limits.MaxReplicas)
			}
			*counts[key] = int32(n)
		case key == "followVM":
			p.followVM = v1alpha1.FollowVM(value)
			if !slices.Contains([]v1alpha1.FollowVM{v1alpha1.FollowNone, v1alpha1.FollowPrimary, v1alpha1.FollowReplica}, p.followVM) {
				return p, status.Errorf(codes.InvalidArgument, "parameter followVM is %q: use None, Primary or Replica", value)
			}
		case key == "iops":
			n, err := strconv.ParseInt(value, 10, 32)
			if err != nil || n < limits.MinIOPS {
				return p, status.Errorf(codes.InvalidArgument, "parameter iops is %q: use a number from %d, or leave it out for no limit", value, limits.MinIOPS)
			}
			p.ioLimits.IOPS = int32(n)
		case key == "bandwidth":
			if p.ioLimits.Bandwidth = parseBandwidth(value); p.ioLimits.Bandwidth == nil {
				return p, status.Errorf(codes.InvalidArgument, "parameter bandwidth is %q: use bytes per second from 1Mi to 1Ti, such as 100Mi, or leave it out for no limit", value)
			}
		case !strings.HasPrefix(key, reservedPrefix):
			return p, status.Errorf(codes.InvalidArgument, "unknown parameter %q: a StorageClass may have replicas, minReplicas, followVM, iops, bandwidth and %sfstype", key, reservedPrefix)
		}
	}
	if p.minReplicas > p.replicas {
		return p, status.Error(codes.InvalidArgument, "parameter minReplicas cannot exceed replicas: lower minReplicas or raise replicas")
	}
	return p, nil
}

// parseBandwidth returns whole bytes, or nil for a value that a volume cannot have.
func parseBandwidth(value string) *resource.Quantity {
	if !bandwidthForm.MatchString(value) {
		return nil
	}
	q, err := resource.ParseQuantity(value)
	if err != nil || q.CmpInt64(limits.MinBandwidth) < 0 || q.CmpInt64(limits.MaxBandwidth) > 0 {
		return nil
	}
	return resource.NewQuantity(q.Value(), q.Format)
}

// parseSnapshotParameters returns the repository of a VolumeSnapshotClass or a VolumeGroupSnapshotClass.
func parseSnapshotParameters(given map[string]string) (repository string, err error) {
	repository = v1alpha1.DefaultRepository
	for _, key := range slices.Sorted(maps.Keys(given)) {
		switch {
		case key == "repository":
			if repository = given[key]; len(validation.IsDNS1123Subdomain(repository)) > 0 {
				return "", status.Errorf(codes.InvalidArgument, "parameter repository is %q: use the name of a CheckpointRepository", repository)
			}
		case !strings.HasPrefix(key, reservedPrefix):
			return "", status.Errorf(codes.InvalidArgument, "unknown parameter %q: a snapshot class may have only repository", key)
		}
	}
	return repository, nil
}

func layoutOf(v *v1alpha1.ReplicatedVolume) layout {
	return layout{v.Spec.Replicas, v.Spec.MinReplicas, v.Spec.FollowVM}
}

// objectName is the name of a request, or its hash if no object can have that name.
func objectName(requested string) string {
	if len(validation.IsDNS1123Subdomain(requested)) == 0 {
		return requested
	}
	sum := sha256.Sum256([]byte(requested))
	return fmt.Sprintf("csi-%x", sum[:16])
}

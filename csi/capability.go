package csi

import (
	"cmp"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/limits"
)

const (
	mebibyte    = 1 << 20
	sectorBytes = 512
)

// leastBytes is the smallest volume for each file system, and for none. With less,
// mkfs.ext4 leaves too little beside the journal, and mkfs.xfs refuses.
var leastBytes = map[string]int64{"": limits.MinVolumeBytes, "ext4": 10 * mebibyte, "xfs": 300 * mebibyte}

var accessModes = map[spec.VolumeCapability_AccessMode_Mode]v1alpha1.AccessMode{
	spec.VolumeCapability_AccessMode_SINGLE_NODE_WRITER:        v1alpha1.ReadWriteOnce,
	spec.VolumeCapability_AccessMode_SINGLE_NODE_MULTI_WRITER:  v1alpha1.ReadWriteOnce,
	spec.VolumeCapability_AccessMode_SINGLE_NODE_SINGLE_WRITER: v1alpha1.ReadWriteOncePod,
	spec.VolumeCapability_AccessMode_MULTI_NODE_MULTI_WRITER:   v1alpha1.ReadWriteMany,
}

// use is a volume capability that the driver supports.
type use struct {
	mode v1alpha1.AccessMode
	// fsType is empty for a block device.
	fsType string
	flags  []string
}

func useOf(c *spec.VolumeCapability) (use, error) {
	if c.GetBlock() == nil && c.GetMount() == nil {
		return use{}, missing("a volume capability with an access type")
	}
	mode, ok := accessModes[c.GetAccessMode().GetMode()]
	if !ok {
		return use{}, status.Errorf(codes.InvalidArgument,
			"access mode %s is not supported: use ReadWriteOnce, ReadWriteOncePod or ReadWriteMany, and readOnly on the pod's volume", c.GetAccessMode().GetMode())
	}
	if c.GetBlock() != nil {
		return use{mode: mode}, nil
	}
	u := use{mode: mode, fsType: cmp.Or(c.GetMount().GetFsType(), "ext4"), flags: c.GetMount().GetMountFlags()}
	switch {
	case leastBytes[u.fsType] == 0:
		return use{}, status.Errorf(codes.InvalidArgument, "file system %q is not supported: use ext4 or xfs", u.fsType)
	case mode == v1alpha1.ReadWriteMany:
		return use{}, status.Error(codes.InvalidArgument, "a file system can be mounted on one node only: use ReadWriteOnce, or volumeMode Block")
	}
	return u, nil
}

func usesOf(capabilities []*spec.VolumeCapability) ([]use, error) {
	uses := make([]use, len(capabilities))
	for i, c := range capabilities {
		var err error
		if uses[i], err = useOf(c); err != nil {
			return nil, err
		}
	}
	return uses, nil
}

func (u use) fits(sizeBytes int64) error {
	if least := leastBytes[u.fsType]; sizeBytes < least {
		return status.Errorf(codes.OutOfRange, "%s needs at least %dMi, and the volume has %d bytes: ask for more; ext4 needs %dMi",
			cmp.Or(u.fsType, "a volume"), least/mebibyte, sizeBytes, leastBytes["ext4"]/mebibyte)
	}
	return nil
}

// sizeFor returns the least size in a range that is whole sectors and at least floor.
func sizeFor(r *spec.CapacityRange, floor int64) (int64, error) {
	required, limit := r.GetRequiredBytes(), r.GetLimitBytes()
	switch {
	case required < 0 || limit < 0:
		return 0, status.Error(codes.InvalidArgument, "a capacity cannot be negative")
	case required > limits.MaxVolumeBytes:
		return 0, status.Errorf(codes.OutOfRange, "%d bytes is more than the largest volume, %dTi: ask for less, or use several", required, limits.MaxVolumeBytes>>40)
	}
	size := (max(required, floor) + sectorBytes - 1) / sectorBytes * sectorBytes
	if limit != 0 && size > limit {
		return 0, status.Errorf(codes.OutOfRange, "the volume would have %d bytes, which is over the limit of %d", size, limit)
	}
	return size, nil
}

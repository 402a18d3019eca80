package csi

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/validation"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

// defaultBytes is the size of a volume whose request names none.
const defaultBytes = 1 << 30

func (c *controller) CreateVolume(ctx context.Context, r *spec.CreateVolumeRequest) (*spec.CreateVolumeResponse, error) {
	wanted, err := c.volumeFor(r)
	if err != nil {
		return nil, err
	}
	key := client.ObjectKeyFromObject(wanted)
	end, err := c.turns.take(ctx, key.String())
	if err != nil {
		return nil, err
	}
	defer end()
	response := &spec.CreateVolumeResponse{}
	return response, poll(ctx, func(waited time.Duration) (bool, error) {
		v := &v1alpha1.ReplicatedVolume{}
		if err := c.API.Get(ctx, key, v); apierrors.IsNotFound(err) {
			return false, c.create(ctx, wanted.DeepCopy(), r)
		} else if err != nil {
			return false, fmt.Errorf("read %s: %w", nameOf(wanted), err)
		}
		size, limit := kubeapi.WantedSize(v), r.GetCapacityRange().GetLimitBytes()
		switch {
		case v.Annotations[v1alpha1.ProvisionedAnnotation] != r.GetName():
			return false, status.Errorf(codes.AlreadyExists, "%s exists and was not made for this request", nameOf(v))
		case layoutOf(v) != layoutOf(wanted), size < r.GetCapacityRange().GetRequiredBytes(), limit != 0 && size > limit:
			return false, status.Errorf(codes.AlreadyExists, "%s exists with another size or other parameters", nameOf(v))
		case v.Annotations[contentAnnotation] != wanted.Annotations[contentAnnotation]:
			return false, status.Errorf(codes.AlreadyExists, "%s exists with another source", nameOf(v))
		case v.DeletionTimestamp != nil:
			return false, status.Errorf(codes.Aborted, "%s is being deleted", nameOf(v))
		case kubeapi.Initialised(v) && v.Status.Size >= r.GetCapacityRange().GetRequiredBytes() && hasContent(v):
			response.Volume = volumeOf(v)
			response.Volume.ContentSource = r.GetVolumeContentSource()
			return true, nil
		case waited > patience:
			return false, status.Errorf(codes.Unavailable, "%s is not set up yet. %s", nameOf(v), explain(v))
		}
		return false, c.abandonOrphan(ctx, v, r.GetVolumeContentSource())
	})
}

func (c *controller) create(ctx context.Context, v *v1alpha1.ReplicatedVolume, r *spec.CreateVolumeRequest) error {
	if err := c.setSource(ctx, v, r); err != nil {
		return err
	}
	switch err := c.API.Create(ctx, v); {
	case apierrors.IsNotFound(err):
		return status.Errorf(codes.FailedPrecondition, "create %s: %v", nameOf(v), err)
	case client.IgnoreAlreadyExists(err) != nil:
		return fmt.Errorf("create %s: %w", nameOf(v), err)
	}
	return nil
}

// volumeFor returns the object that a request asks for. Its policy is Retain
// whatever the class says: the PersistentVolume decides the data's fate, through
// DeleteVolume, and deleting the namespace must not decide it first.
func (c *controller) volumeFor(r *spec.CreateVolumeRequest) (*v1alpha1.ReplicatedVolume, error) {
	namespace := cmp.Or(r.GetParameters()[claimNamespaceKey], c.Namespace)
	switch {
	case r.GetName() == "":
		return nil, missing("a name")
	case len(r.GetVolumeCapabilities()) == 0:
		return nil, missing("a volume capability")
	case r.GetVolumeContentSource() != nil && contentID(r.GetVolumeContentSource()) == "":
		return nil, missing("the ID of the source snapshot or volume")
	case len(r.GetMutableParameters()) > 0:
		return nil, status.Error(codes.InvalidArgument, "a VolumeAttributesClass is not supported: edit the ReplicatedVolume instead")
	case len(validation.IsDNS1123Label(namespace)) > 0:
		return nil, status.Errorf(codes.InvalidArgument, "%q is not the name of a namespace", namespace)
	}
	p, err := parseParameters(r.GetParameters())
	if err != nil {
		return nil, err
	}
	size, err := newSize(r)
	if err != nil {
		return nil, err
	}
	annotations := map[string]string{v1alpha1.ProvisionedAnnotation: r.GetName()}
	if id := contentID(r.GetVolumeContentSource()); id != "" {
		annotations[contentAnnotation] = id
	}
	return &v1alpha1.ReplicatedVolume{
		ObjectMeta: metav1.ObjectMeta{Namespace: namespace, Name: objectName(r.GetName()), Annotations: annotations},
		Spec: v1alpha1.ReplicatedVolumeSpec{
			Size:     *resource.NewQuantity(size, resource.BinarySI),
			Replicas: p.replicas, MinReplicas: p.minReplicas, FollowVM: p.followVM, IOLimits: p.ioLimits,
			ReclaimPolicy: v1alpha1.ReclaimRetain,
		},
	}, nil
}

// newSize rounds a tiny request up, but not as far as xfs would need.
func newSize(r *spec.CreateVolumeRequest) (int64, error) {
	uses, err := usesOf(r.GetVolumeCapabilities())
	if err != nil {
		return 0, err
	}
	var floor int64
	if r.GetCapacityRange().GetRequiredBytes() == 0 {
		floor = min(defaultBytes, cmp.Or(r.GetCapacityRange().GetLimitBytes(), defaultBytes)/sectorBytes*sectorBytes)
	}
	for _, u := range uses {
		floor = max(floor, min(leastBytes[u.fsType], leastBytes["ext4"]))
	}
	size, err := sizeFor(r.GetCapacityRange(), floor)
	for _, u := range uses {
		err = cmp.Or(err, u.fits(size))
	}
	return size, err
}

// DeleteVolume deletes the object, waits for it to become a RetainedVolume, and
// frees that. A volume whose namespace was deleted has only the last step left.
// The object's policy is never changed, so no interruption can leave a volume in
// use with the policy Delete.
func (c *controller) DeleteVolume(ctx context.Context, r *spec.DeleteVolumeRequest) (*spec.DeleteVolumeResponse, error) {
	id := r.GetVolumeId()
	if id == "" {
		return nil, missing("a volume ID")
	} else if !validID(id) {
		return &spec.DeleteVolumeResponse{}, nil
	}
	end, err := c.turns.take(ctx, id)
	if err != nil {
		return nil, err
	}
	defer end()
	return &spec.DeleteVolumeResponse{}, poll(ctx, func(waited time.Duration) (bool, error) {
		v, err := findVolume(ctx, c.API, id)
		switch {
		case errors.Is(err, errNoVolume):
			return true, c.freeRetained(ctx, id)
		case err != nil:
			return false, err
		case !provisioned(v, string(v.UID), id):
			return false, status.Errorf(codes.FailedPrecondition, "%s was applied by hand: delete it yourself to free its data", nameOf(v))
		case len(v.Status.Attachments) > 0:
			return false, status.Errorf(codes.FailedPrecondition, "%s is in use on %s", nameOf(v), v.Status.Attachments[0].Node)
		case v.DeletionTimestamp == nil:
			return false, c.API.Delete(ctx, v, client.Preconditions{UID: &v.UID, ResourceVersion: &v.ResourceVersion})
		case waited > patience:
			return false, status.Errorf(codes.Unavailable, "%s is still being deleted", nameOf(v))
		}
		return false, nil
	})
}

// provisioned reports whether this driver made the data's holder. One that has
// adopted the data is not, whatever its annotations say.
func provisioned(object client.Object, holderUID, id string) bool {
	return holderUID == id && object.GetAnnotations()[v1alpha1.ProvisionedAnnotation] != ""
}

func (c *controller) freeRetained(ctx context.Context, id string) error {
	record := &v1alpha1.RetainedVolume{}
	if err := c.API.Get(ctx, client.ObjectKey{Name: id}, record); err != nil || record.Spec.ReclaimPolicy == v1alpha1.ReclaimDelete {
		return client.IgnoreNotFound(err)
	}
	if !provisioned(record, string(record.Spec.Holder.UID), id) {
		return status.Errorf(codes.FailedPrecondition,
			"RetainedVolume %s is of a volume that was applied by hand: set its reclaimPolicy to Delete to free its data", id)
	}
	before := record.DeepCopy()
	record.Spec.ReclaimPolicy = v1alpha1.ReclaimDelete
	return kubeapi.Patch(ctx, c.API, before, record)
}

package csi

import (
	"slices"
	"testing"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/sandbox"
)

func (v *volume) awaitRetained() {
	v.t.Helper()
	v.Eventually(func() error {
		_, err := v.Volume(v.Ctx, v.name)
		return want(apierrors.IsNotFound(err), "the volume to go")
	})
	var record v1alpha1.RetainedVolume
	v.Must(v.Client().Get(v.Ctx, client.ObjectKey{Name: v.id}, &record))
	v.Must(want(record.Spec.ReclaimPolicy == v1alpha1.ReclaimRetain, "the data to be retained"))
}

func TestOnlyDeleteVolumeFreesAProvisionedVolume(t *testing.T) {
	t.Parallel()
	d := newDriver(t)
	for _, namespaceDeleted := range []bool{false, true} {
		v := d.create(mib, block(rwo))
		object := v.object()
		if namespaceDeleted {
			v.Must(v.Client().Delete(v.Ctx, object))
			v.awaitRetained()
		}
		v.Must(v.delete())
		v.Eventually(func() error { return v.Freed(object, v.Nodes()...) })
		v.Must(v.delete())
	}
}

func TestDeleteVolumeSparesWhatWasAppliedByHand(t *testing.T) {
	t.Parallel()
	d := newDriver(t)
	apply := func(retained string) *volume {
		object := sandbox.NewVolume(unique("by-hand"), mib, 2)
		object.Spec.ReclaimPolicy, object.Spec.RetainedVolume = v1alpha1.ReclaimRetain, retained
		d.Must(d.Client().Create(d.Ctx, object))
		object, err := d.AwaitVolume(d.Ctx, object.Name, sandbox.Healthy)
		d.Must(err)
		return &volume{driver: d, id: object.Status.VolumeID, name: object.Name}
	}
	provisioned := d.create(mib, block(rwo))
	d.Must(d.Client().Delete(d.Ctx, provisioned.object()))
	provisioned.awaitRetained()
	for _, v := range []*volume{apply(""), apply(provisioned.id)} {
		v.refused(v.delete(), codes.FailedPrecondition, "by hand")
		request := createRequest(mib, block(rwo))
		request.Name = v.name
		_, err := d.controller.CreateVolume(d.Ctx, request)
		v.refused(err, codes.AlreadyExists, "not made for this request")
		v.Must(v.Client().Delete(v.Ctx, v.object()))
		v.awaitRetained()
		v.refused(v.delete(), codes.FailedPrecondition, "by hand")
	}
}

func TestListingPagesThroughEveryVolume(t *testing.T) {
	t.Parallel()
	d := newDriver(t)
	ids := []string{d.create(mib, block(rwo)).id, d.create(mib, block(rwo)).id, d.create(mib, block(rwo)).id}
	var listed []string
	for request := (&spec.ListVolumesRequest{MaxEntries: 2}); ; {
		response, err := d.controller.ListVolumes(d.Ctx, request)
		d.Must(err)
		d.Must(want(len(response.GetEntries()) <= 2, "at most two entries"))
		for _, entry := range response.GetEntries() {
			listed = append(listed, entry.GetVolume().GetVolumeId())
		}
		if request.StartingToken = response.GetNextToken(); request.StartingToken == "" {
			break
		}
	}
	for _, id := range ids {
		if i := slices.Index(listed, id); i < 0 || slices.Contains(listed[i+1:], id) {
			t.Errorf("%s is not once in %v", id, listed)
		}
	}
}

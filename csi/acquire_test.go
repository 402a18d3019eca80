package csi

import (
	"strings"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi/apitest"
)

func TestMain(m *testing.M) { apitest.Main(m) }

const migrationID = "22222222-2222-4222-8222-222222222222"

// served is a volume that has had a primary. The test plays the controller.
type served struct {
	*apitest.Server
	t *testing.T
	v *v1alpha1.ReplicatedVolume
}

func newServed(t *testing.T, from *v1alpha1.MigrationOrigin) served {
	s := apitest.Start(t)
	v := apitest.Volume(s.Namespace(t), "v", "1Gi", 1)
	v.Spec.MigratedFrom = from
	apitest.Must(t, s.Create(t.Context(), v))
	s.EditStatus(t, v, func() {
		const id = "0000000000000001"
		v.Status.VolumeID, v.Status.Size, v.Status.Replicas = string(v.UID), 1<<30, []v1alpha1.Replica{{Node: "a", ID: id}}
		v.Status.Membership = v1alpha1.Membership{Revision: 1, Epoch: 1, Primary: "a", InSync: []v1alpha1.Member{{ID: id, Node: "a"}}}
	})
	s.Edit(t, v, func() { v.Annotations = map[string]string{v1alpha1.VolumeIDAnnotation: v.Status.VolumeID} })
	return served{s, t, v}
}

// require asks for an attachment on a node, and checks the answer and how many the volume then has.
func (s served) require(on string, code codes.Code, words string, attachments int) {
	s.t.Helper()
	n := &node{NodeOptions: NodeOptions{Node: on, API: s}}
	p := publication{use: use{mode: v1alpha1.ReadWriteMany}, volume: s.v.Status.VolumeID, holder: v1alpha1.Holder{UID: "pod"}}
	_, err := n.acquire(s.t.Context(), p, record{})
	if status.Code(err) != code || !strings.Contains(status.Convert(err).Message(), words) {
		s.t.Fatalf("on %s: got %v, want %s with %q", on, err, code, words)
	}
	if s.Reload(s.t, s.v); len(s.v.Status.Attachments) != attachments {
		s.t.Fatalf("after the call on %s, the attachments are %+v", on, s.v.Status.Attachments)
	}
}

func TestASwitchedSourceGetsNoNewAttachment(t *testing.T) {
	s := newServed(t, nil)
	s.EditStatus(t, s.v, func() {
		s.v.Status.Migration = &v1alpha1.VolumeMigration{Name: "m", ID: migrationID, Site: "dr", FarName: "v"}
	})
	s.require("a", codes.OK, "", 1)
	s.EditStatus(t, s.v, func() { s.v.Status.Migration.Switched = true })
	s.require("b", codes.FailedPrecondition, "has moved to site dr", 1)
	s.require("a", codes.OK, "", 1)
}

func TestAFarVolumeIsAttachedOnlyOnceItIsGranted(t *testing.T) {
	s := newServed(t, &v1alpha1.MigrationOrigin{Site: "home", ID: migrationID})
	s.require("a", codes.Unavailable, "yet to arrive from site home", 0)
	s.EditStatus(t, s.v, func() { s.v.Status.Arrival = v1alpha1.ArrivalReceiving })
	s.require("a", codes.Unavailable, "yet to arrive from site home", 0)
	s.EditStatus(t, s.v, func() { s.v.Status.Arrival = v1alpha1.ArrivalBorrowing })
	s.require("a", codes.OK, "", 1)
}

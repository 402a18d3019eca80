package controllers

import (
	"testing"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/kubeapi/apitest"
)

func mirroredVolume(namespace string, status v1alpha1.MirrorStatus) *v1alpha1.ReplicatedVolume {
	v := apitest.Volume(namespace, "v", "1Gi", 1)
	v.Spec.Mirror, v.Status.Mirror = &v1alpha1.Mirror{Site: "dr"}, &status
	return v
}

func TestLagOutlivesThePrimaryThatMeasuredIt(t *testing.T) {
	r, now, hourAgo := mirrorReconciler{}, metav1.Now(), metav1.NewTime(time.Now().Add(-time.Hour))
	for _, c := range []struct {
		what   string
		status v1alpha1.MirrorStatus
		state  agentapi.MirrorState
		reason string
		hours  int64
	}{
		{"not in touch", v1alpha1.MirrorStatus{Site: "dr", LagSeconds: 3600, ObservedAt: &now}, agentapi.MirrorState{}, "Starting", 1},
		{"sending the backlog", v1alpha1.MirrorStatus{Site: "dr", LagSeconds: 3600, ObservedAt: &now}, agentapi.MirrorState{Known: true, Consistent: true, AtLeast: true}, "Lagging", 1},
		{"level again", v1alpha1.MirrorStatus{Site: "dr", LagSeconds: 3600, ObservedAt: &now}, agentapi.MirrorState{Known: true, Consistent: true}, "WithinTarget", 0},
		{"idle before", v1alpha1.MirrorStatus{Site: "dr", ObservedAt: &hourAgo}, agentapi.MirrorState{Known: true, Consistent: true, AtLeast: true}, "WithinTarget", 0},
		{"not let through", v1alpha1.MirrorStatus{ObservedAt: &hourAgo}, agentapi.MirrorState{Reason: "SiteNotFound", Problem: "gone"}, "SiteNotFound", 1},
	} {
		v := mirroredVolume("lag", c.status)
		v.Status.Conditions = []metav1.Condition{{Type: v1alpha1.ConditionMirrored, Status: metav1.ConditionFalse, LastTransitionTime: hourAgo}}
		r.describeMirror(v, c.state)
		if got := meta.FindStatusCondition(v.Status.Conditions, v1alpha1.ConditionMirrored).Reason; got != c.reason || v.Status.Mirror.LagSeconds/3600 != c.hours {
			t.Errorf("%s: got %s and %d s", c.what, got, v.Status.Mirror.LagSeconds)
		}
	}
}

func TestASiteGrowsNoVolumePastItsQuota(t *testing.T) {
	const lineage = "0b5c8f0e-6a57-4c5e-9a53-0d1f6f3c2a11"
	c := newCluster(t)
	f := &farCopies{gateway: &gateway{live: c}}
	caller := &v1alpha1.RemoteSite{ObjectMeta: metav1.ObjectMeta{Name: "dr"}, Spec: v1alpha1.RemoteSiteSpec{Quota: new(resource.MustParse("3Gi"))}}
	// This one began here, and has been handed over.
	v := c.create("own", "1Gi", 1, func(v *v1alpha1.ReplicatedVolume) { v.Spec.Mirror = &v1alpha1.Mirror{Site: "dr"} })
	c.EditStatus(t, v, func() {
		v.Status.VolumeID, v.Status.Mirror = lineage, &v1alpha1.MirrorStatus{Role: v1alpha1.MirrorFollower}
	})
	for _, offer := range []struct {
		name      string
		gibibytes int64
		reason    string
	}{{"own", 4, "QuotaExceeded"}, {"own", 2, ""}, {"new", 2, "QuotaExceeded"}, {"new", 1, ""}, {"new", 2, "QuotaExceeded"}} {
		_, err := f.farCopy(t.Context(), caller, agentapi.MirrorOffer{Namespace: c.namespace, Name: offer.name, Lineage: lineage, Size: offer.gibibytes << 30})
		if call.Reason(err) != offer.reason || offer.reason == "" && err != nil {
			t.Errorf("%+v: got %v", offer, err)
		}
	}
}

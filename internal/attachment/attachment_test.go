package attachment

import (
	"context"
	"errors"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
)

const (
	rwo  = v1alpha1.ReadWriteOnce
	rwop = v1alpha1.ReadWriteOncePod
	rwx  = v1alpha1.ReadWriteMany
)

func request(node string, mode v1alpha1.AccessMode, pod string) Request {
	return Request{node, mode, []v1alpha1.Holder{{Namespace: "ns", Name: pod, UID: types.UID(pod)}}}
}

func TestWhoMayJoinALiveHolder(t *testing.T) {
	for _, test := range []struct {
		held    v1alpha1.AccessMode
		second  Request
		allowed bool
	}{
		{rwo, request("a", rwo, "q"), true}, {rwo, request("b", rwo, "q"), false},
		{rwop, request("a", rwop, "p"), true}, {rwop, request("a", rwop, "q"), false}, {rwop, request("a", rwo, "q"), false},
		{rwx, request("a", rwx, "q"), true}, {rwx, request("b", rwx, "q"), true},
		{rwx, request("b", rwo, "q"), false}, {rwo, request("b", rwx, "q"), false},
	} {
		var status v1alpha1.ReplicatedVolumeStatus
		request("a", test.held, "p").Admit(&status, nil)
		if err := test.second.Check(&status, nil); errors.Is(err, ErrInUse) == test.allowed {
			t.Errorf("%+v beside %s: got %v", test.second, test.held, err)
		}
		if err := test.second.Check(&status, Gone{"p": true}); err != nil {
			t.Errorf("%+v once the holder is gone: got %v", test.second, err)
		}
	}
}

func TestNoPodJoinsALockstepVM(t *testing.T) {
	if err := request("a", rwx, "p").Check(&v1alpha1.ReplicatedVolumeStatus{Pair: &v1alpha1.Pair{}}, nil); !errors.Is(err, ErrInUse) {
		t.Errorf("got %v", err)
	}
}

func TestOnlyGrantsAndRevocationsRaiseTheRevision(t *testing.T) {
	status := &v1alpha1.ReplicatedVolumeStatus{Membership: v1alpha1.Membership{Revision: 7}}
	expect := func(revision int64, attachments int) {
		t.Helper()
		if status.Revision != revision || len(status.Attachments) != attachments {
			t.Fatalf("got %+v, want revision %d and %d attachments", status, revision, attachments)
		}
	}
	for _, pod := range []string{"p", "q", "q"} {
		if grant := request("a", rwo, pod).Admit(status, nil); grant != 8 {
			t.Fatalf("got grant %d", grant)
		}
	}
	Leave(status, "a", "p")
	Leave(status, "a", "p")
	Leave(status, "b", "q")
	expect(8, 1)
	Leave(status, "a", "q")
	Revoke(status, 8)
	expect(9, 0)
}

type podReader struct {
	client.Reader
	pod corev1.Pod
	err error
}

func (r podReader) Get(_ context.Context, _ client.ObjectKey, object client.Object, _ ...client.GetOption) error {
	r.pod.DeepCopyInto(object.(*corev1.Pod))
	return r.err
}

func TestAnErrorIsNotGoneAndANamesakeIs(t *testing.T) {
	held := v1alpha1.Attachment{Pods: request("a", rwo, "p").Holders}
	if gone, err := Survey(t.Context(), podReader{err: errors.New("timeout")}, held); err == nil {
		t.Errorf("got %v and no error", gone)
	}
	namesake := podReader{pod: corev1.Pod{ObjectMeta: metav1.ObjectMeta{UID: "another"}}}
	nameless := v1alpha1.Attachment{Pods: []v1alpha1.Holder{Nameless("/target")}}
	if gone, err := Survey(t.Context(), namesake, held, nameless); err != nil || !gone["p"] || len(gone.Abandoned(held, nameless)) != 1 {
		t.Errorf("got %v, %v", gone, err)
	}
}

func TestGraceLastsWhileTheNodeRenewsAndNoLonger(t *testing.T) {
	for renewsFor, ends := range map[time.Duration]time.Duration{0: 5 * time.Second, 20 * time.Second: 25 * time.Second, time.Hour: graceMax} {
		grace, a, start := Grace{Silence: 5 * time.Second}, v1alpha1.Attachment{Grant: 1}, time.Now()
		for elapsed := time.Duration(0); elapsed <= ends; elapsed += Renewal {
			if elapsed > 0 && elapsed <= renewsFor {
				// The node's clock is wrong, which must not matter.
				a.Releasing = new(metav1.NewMicroTime(time.Unix(0, 0).Add(-elapsed)))
			}
			over, next := grace.Observe("volume", []v1alpha1.Attachment{a}, start.Add(elapsed))
			if due := elapsed == ends; (len(over) == 1) != due || (next == 0) != due {
				t.Fatalf("renewing for %v, after %v: got %v and %v", renewsFor, elapsed, over, next)
			}
		}
	}
}

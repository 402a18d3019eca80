// Package pairing is what the administrator does in each of two clusters to pair
// them. It only edits RemoteSites: the controllers talk to each other.
package pairing

import (
	"context"
	"errors"
	"fmt"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/util/retry"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/ctxtime"
	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/internal/site"
)

const (
	pollInterval = 50 * time.Millisecond
	undoTimeout  = 10 * time.Second
)

// Terms are one side's part in a pairing.
type Terms struct {
	// Name is what this cluster calls the other.
	Name string
	// Address is where the other reaches this cluster's gateway.
	Address    string
	Namespaces []string
	// Quota leaves that of an existing RemoteSite as it is, if nil.
	Quota *resource.Quantity
	// AllowVirtualMachines, like Namespaces, replaces what an existing RemoteSite has.
	AllowVirtualMachines bool
}

// Invite returns the text of an invitation, which replaces any earlier one of that name.
func Invite(ctx context.Context, api client.Client, terms Terms, life time.Duration) (string, error) {
	s, undo, err := prepare(ctx, api, terms, func(s *v1alpha1.RemoteSite) error {
		if s.Spec.Cluster.Identity != "" {
			return alreadyPaired(s.Name)
		}
		return nil
	})
	if err != nil {
		return "", err
	}
	key := site.NewKey()
	invitation := site.Invitation{
		Address: terms.Address, Identity: site.Identity(s.Status.LocalIdentity),
		Key: key[:], Expires: time.Now().Add(life).UTC().Truncate(time.Second),
	}
	pending := &v1alpha1.SiteInvitation{Key: string(key.Identity()), Expires: metav1.NewTime(invitation.Expires)}
	if err := setSpec(ctx, api, s, terms.spec(s, &v1alpha1.SiteCluster{Invitation: pending})); err != nil {
		return "", errors.Join(err, undo())
	}
	return invitation.Text()
}

// Accept answers an invitation, and waits until the inviter has taken the answer.
// A refusal leaves nothing changed. If ctx ends first, the controller keeps trying.
func Accept(ctx context.Context, api client.Client, terms Terms, text string) error {
	invitation, err := site.ParseInvitation(text)
	if err != nil {
		return err
	}
	if time.Now().After(invitation.Expires) {
		return fmt.Errorf("the invitation expired at %s; make another with godwit pair invite", invitation.Expires.Format(time.RFC3339))
	}
	var sites v1alpha1.RemoteSiteList
	if err := api.List(ctx, &sites); err != nil {
		return err
	}
	for _, other := range sites.Items {
		if other.Name != terms.Name && other.Spec.Cluster != nil && other.Spec.Cluster.Identity == string(invitation.Identity) {
			return fmt.Errorf("the inviting cluster is already RemoteSite %s; use that name, or run godwit unpair %[1]s first", other.Name)
		}
	}
	s, undo, err := prepare(ctx, api, terms, func(s *v1alpha1.RemoteSite) error {
		if c := s.Spec.Cluster; c.Identity != "" && c.Identity != string(invitation.Identity) && c.Acceptance == nil {
			return alreadyPaired(s.Name)
		}
		return nil
	})
	if err != nil {
		return err
	}
	own := site.Identity(s.Status.LocalIdentity)
	if own == invitation.Identity {
		return errors.Join(errors.New("this cluster made the invitation; accept it in the other, with that one's kubeconfig"), undo())
	}
	answer := invitation.Accept(own, terms.Address, string(s.UID))
	err = setSpec(ctx, api, s, terms.spec(s, &v1alpha1.SiteCluster{
		Address: invitation.Address, Identity: string(invitation.Identity),
		Acceptance: &v1alpha1.SiteAcceptance{Address: answer.Address, Proof: answer.Proof},
	}))
	if err != nil {
		return errors.Join(err, undo())
	}
	state := "the controller has not reported yet"
	var refusal error
	err = await(ctx, api, s, func() bool {
		if s.Spec.Cluster.Acceptance == nil {
			return true
		}
		if ready := meta.FindStatusCondition(s.Status.Conditions, v1alpha1.ConditionReady); ready != nil && ready.ObservedGeneration == s.Generation {
			if state = ready.Message; ready.Reason != site.ReasonUnreachable {
				refusal = errors.New(state)
			}
		}
		return refusal != nil
	})
	switch {
	case refusal != nil:
		return errors.Join(refusal, undo())
	case err != nil && ctx.Err() != nil:
		return fmt.Errorf("%w, and not paired yet: %s. The controller keeps trying; godwit unpair %s stops it", context.Cause(ctx), state, s.Name)
	}
	return err
}

func alreadyPaired(name string) error {
	return fmt.Errorf("RemoteSite %s is already paired; choose another name, or run godwit unpair %[1]s first", name)
}

func (t Terms) spec(s *v1alpha1.RemoteSite, cluster *v1alpha1.SiteCluster) v1alpha1.RemoteSiteSpec {
	spec := v1alpha1.RemoteSiteSpec{Cluster: cluster, Namespaces: t.Namespaces, Quota: t.Quota, AllowVirtualMachines: t.AllowVirtualMachines}
	if t.Quota == nil {
		spec.Quota = s.Spec.Quota
	}
	return spec
}

// prepare returns the RemoteSite with this cluster's identity in its status, and a
// way to put it back as it was. check may refuse one that exists.
func prepare(ctx context.Context, api client.Client, terms Terms, check func(*v1alpha1.RemoteSite) error) (*v1alpha1.RemoteSite, func() error, error) {
	if err := site.CheckAddress(terms.Address); err != nil {
		return nil, nil, err
	}
	s := &v1alpha1.RemoteSite{ObjectMeta: metav1.ObjectMeta{Name: terms.Name}}
	err := api.Get(ctx, client.ObjectKeyFromObject(s), s)
	created := apierrors.IsNotFound(err)
	switch {
	case created:
		s.Spec = terms.spec(s, &v1alpha1.SiteCluster{})
		err = api.Create(ctx, s)
	case err != nil:
	case s.Spec.Cluster == nil:
		err = fmt.Errorf("RemoteSite %s is an NBD target; choose another name", s.Name)
	default:
		err = check(s)
	}
	if err != nil {
		return nil, nil, err
	}
	original := s.DeepCopy()
	undo := func() error {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), undoTimeout)
		defer cancel()
		if created {
			return client.IgnoreNotFound(api.Delete(ctx, s, client.Preconditions{UID: &original.UID}))
		}
		return setSpec(ctx, api, s, original.Spec)
	}
	if err := await(ctx, api, s, func() bool { return s.Status.LocalIdentity != "" }); err != nil {
		return nil, nil, errors.Join(fmt.Errorf("learn this cluster's identity: %w; check that the controller runs", err), undo())
	}
	// The wait has read it again, and a cluster may have paired meanwhile.
	if err := check(s); err != nil {
		return nil, nil, err
	}
	return s, undo, nil
}

// setSpec gives way to any change of the spec since s was read, but not to one of the status.
func setSpec(ctx context.Context, api client.Client, s *v1alpha1.RemoteSite, spec v1alpha1.RemoteSiteSpec) error {
	return retry.RetryOnConflict(retry.DefaultRetry, func() error {
		var stored v1alpha1.RemoteSite
		if err := api.Get(ctx, client.ObjectKeyFromObject(s), &stored); err != nil {
			return err
		}
		if stored.UID != s.UID || stored.Generation != s.Generation {
			return fmt.Errorf("RemoteSite %s has changed meanwhile; look at it, and try again", s.Name)
		}
		changed := stored.DeepCopy()
		changed.Spec = spec
		err := kubeapi.Patch(ctx, api, &stored, changed)
		if err == nil {
			*s = *changed
		}
		return err
	})
}

func await(ctx context.Context, api client.Client, s *v1alpha1.RemoteSite, done func() bool) error {
	for !done() {
		if err := ctxtime.Wait(ctx, pollInterval); err != nil {
			return err
		}
		var stored v1alpha1.RemoteSite
		if err := api.Get(ctx, client.ObjectKeyFromObject(s), &stored); err != nil {
			return err
		}
		if stored.UID != s.UID {
			return fmt.Errorf("RemoteSite %s has been replaced meanwhile", s.Name)
		}
		*s = stored
	}
	return nil
}

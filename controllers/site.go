package controllers

import (
	"bytes"
	"context"
	"encoding/json"
	"reflect"
	"strings"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/util/workqueue"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/event"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/predicate"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"
	"sigs.k8s.io/controller-runtime/pkg/source"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/internal/site"
)

// +kubebuilder:rbac:groups=storage.godwit.io,resources=remotesites,verbs=get;list;watch;patch
// +kubebuilder:rbac:groups=storage.godwit.io,resources=remotesites/status,verbs=patch

// siteRecheck is also how often the status of a healthy site is written.
const siteRecheck = time.Minute

// siteReconciler tells the agents how to reach each RemoteSite, renews the
// certificate that they show it, and reports whether it answers.
type siteReconciler struct {
	*term
	// leading and queue are set before the first reconcile.
	leading context.Context
	queue   workqueue.TypedRateLimitingInterface[reconcile.Request]
	// probes belongs to the one worker.
	probes map[string]*siteProbe
}

func watchSites(mgr manager.Manager, t *term) error {
	r := &siteReconciler{term: t, probes: map[string]*siteProbe{}}
	return builder.ControllerManagedBy(mgr).Named("site").WithOptions(workers(1)).
		For(&v1alpha1.RemoteSite{}, builder.WithPredicates(predicate.Or[client.Object](predicate.GenerationChangedPredicate{}, replacedSite))).
		WatchesRawSource(source.Func(func(ctx context.Context, queue workqueue.TypedRateLimitingInterface[reconcile.Request]) error {
			r.leading, r.queue = ctx, queue
			r.enqueue("")
			return nil
		})).
		Complete(r)
}

// replacedSite catches a deletion and a creation that the watch missed, and reports as one update.
var replacedSite = predicate.Funcs{UpdateFunc: func(e event.UpdateEvent) bool { return e.ObjectOld.GetUID() != e.ObjectNew.GetUID() }}

func (r *siteReconciler) enqueue(name string) {
	r.queue.Add(reconcile.Request{NamespacedName: client.ObjectKey{Name: name}})
}

func (r *siteReconciler) Reconcile(ctx context.Context, request reconcile.Request) (reconcile.Result, error) {
	var endpoints corev1.Secret
	if err := r.live.Get(ctx, client.ObjectKey{Namespace: r.Namespace, Name: kubeapi.EndpointsSecret}, &endpoints); client.IgnoreNotFound(err) != nil {
		return conclude(0, err)
	}
	if request.Name == "" {
		// Each term starts with this, to find the sites that were deleted while no controller led.
		for key := range endpoints.Data {
			if name, ok := strings.CutPrefix(key, kubeapi.SiteKey("")); ok {
				r.enqueue(name)
			}
		}
		return conclude(0, nil)
	}
	var s v1alpha1.RemoteSite
	if err := r.live.Get(ctx, request.NamespacedName, &s); apierrors.IsNotFound(err) || s.DeletionTimestamp != nil {
		r.stopProbe(request.Name)
		return conclude(0, kubeapi.PublishEndpoint(ctx, r.live, r.Namespace, kubeapi.SiteKey(request.Name), nil))
	} else if err != nil {
		return conclude(0, err)
	}
	before := s.DeepCopy()
	config, err := r.publish(ctx, &s, endpoints.Data[kubeapi.SiteKey(s.Name)])
	if err != nil {
		return conclude(0, err)
	}
	result := r.probe(&s, config)
	if result.tried && result.err == nil && s.Spec.Cluster.Acceptance != nil {
		s.Spec.Cluster.Acceptance = nil
		return conclude(0, kubeapi.Patch(ctx, r.live, before, &s))
	}
	recheck := describeSite(&s, result, time.Now())
	if err := kubeapi.PatchStatus(ctx, r.live, before, &s); err != nil {
		return conclude(0, client.IgnoreNotFound(err))
	}
	// Every pairing begins unpaired.
	if ready := meta.FindStatusCondition(s.Status.Conditions, v1alpha1.ConditionReady); ready != nil && ready.Reason != site.ReasonNotPaired {
		r.announceConditions(&s, before.Status.Conditions, s.Status.Conditions)
	}
	return conclude(recheck, nil)
}

// publish brings the agents' entry up to date, and sets status.localIdentity.
func (r *siteReconciler) publish(ctx context.Context, s *v1alpha1.RemoteSite, published []byte) (site.Config, error) {
	config := site.NewConfig(s.Name, s.Spec.Namespaces)
	if target := s.Spec.NBD; target != nil {
		config.NBD = &site.NBDTarget{Address: target.Address, Export: target.Export}
	} else {
		key, err := siteKey(ctx, r.live, r.Namespace)
		if err != nil {
			return config, err
		}
		s.Status.LocalIdentity = string(key.Identity())
		config.SharedVolumes = s.Spec.SharedVolumes
		config.Address, config.Identity = s.Spec.Cluster.Address, site.Identity(s.Spec.Cluster.Identity)
		var old site.Config
		_ = json.Unmarshal(published, &old) // what cannot be read is replaced
		if config.Certificate, err = key.Certify(old.Certificate, time.Now()); err != nil {
			return config, err
		}
	}
	if text, err := json.Marshal(config); err != nil || bytes.Equal(text, published) {
		return config, err
	}
	return config, kubeapi.PublishEndpoint(ctx, r.live, r.Namespace, kubeapi.SiteKey(s.Name), config)
}

// probe returns what is known of the site as config describes it.
func (r *siteReconciler) probe(s *v1alpha1.RemoteSite, config site.Config) probeResult {
	if config.Identity == "" {
		r.stopProbe(s.Name)
		return probeResult{}
	}
	config.Namespaces = nil
	if acceptance := s.Spec.Cluster.Acceptance; acceptance != nil {
		config.Acceptance = &site.Acceptance{Address: acceptance.Address, Proof: acceptance.Proof}
	}
	if p := r.probes[s.Name]; p != nil && reflect.DeepEqual(p.config, config) {
		return p.result()
	}
	r.stopProbe(s.Name)
	ctx, stop := context.WithCancel(r.leading)
	p := &siteProbe{config: config, stop: stop, changed: func() { r.enqueue(config.Name) }}
	r.probes[s.Name] = p
	go p.run(ctx)
	return probeResult{}
}

func (r *siteReconciler) stopProbe(name string) {
	if p := r.probes[name]; p != nil {
		p.stop()
		delete(r.probes, name)
	}
}

// describeSite fills in the status, and says when to look again.
func describeSite(s *v1alpha1.RemoteSite, result probeResult, now time.Time) (recheck time.Duration) {
	if !result.heard.IsZero() {
		s.Status.LastHeard = &metav1.Time{Time: result.heard}
		s.Status.RoundTrip = &metav1.Duration{Duration: result.roundTrip.Round(10 * time.Microsecond)}
	}
	set := func(status metav1.ConditionStatus, reason, message string) {
		setConditions(s, &s.Status.Conditions, metav1.Condition{Type: v1alpha1.ConditionReady, Status: status, Reason: reason, Message: message})
	}
	switch cluster := s.Spec.Cluster; {
	case cluster == nil:
		set(metav1.ConditionTrue, "Configured", "an NBD target is not probed; the volume that is mirrored to it says how it is doing")
	case cluster.Invitation != nil && now.Before(cluster.Invitation.Expires.Time):
		set(metav1.ConditionFalse, site.ReasonNotPaired, "waiting for godwit pair accept in the other cluster")
		return min(siteRecheck, cluster.Invitation.Expires.Sub(now))
	case cluster.Invitation != nil:
		set(metav1.ConditionFalse, "InvitationExpired", "no cluster accepted the invitation in time; run godwit pair invite again")
	case cluster.Identity == "":
		set(metav1.ConditionFalse, site.ReasonNotPaired, "pair it with godwit pair invite or godwit pair accept")
	case !result.tried:
		// The condition keeps its generation until the probe has something to say.
	case result.err == nil:
		set(metav1.ConditionTrue, "Connected", "the site answers at "+cluster.Address)
	case call.Reason(result.err) == site.ReasonNotPaired && s.Status.LastHeard != nil:
		set(metav1.ConditionFalse, "Unpaired", "the other side has unpaired, or this cluster's identity has changed; pair again, or run godwit unpair here too")
	default:
		set(metav1.ConditionFalse, call.Reason(result.err), result.err.Error())
	}
	return siteRecheck
}

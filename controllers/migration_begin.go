package controllers

import (
	"cmp"
	"context"
	"slices"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/controllers/internal/plan"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/internal/site"
)

const (
	defaultMaxPause = 100 * time.Millisecond
	// leastShare is the lowest bandwidth limit that one volume gets.
	leastShare = 16 << 10
)

// begin claims the volumes here, and then has the far site make theirs. The agents
// dial meanwhile, which saves their round trips.
func (v *move) begin(ctx context.Context) error {
	m := v.m
	if err := v.checkSite(ctx); err != nil {
		return err
	}
	if len(m.Status.Volumes) == 0 {
		if err := v.listVolumes(ctx); err != nil {
			return err
		}
	}
	if err := v.checkSources(); err != nil {
		return err
	}
	for _, source := range v.sources {
		if err := v.checkMovable(source); err != nil {
			return err
		}
	}
	if err := v.checkMachine(ctx, m); err != nil {
		return err
	}
	// The list is stored first, so that a cancellation finds every volume that is marked.
	if err := v.store(ctx); err != nil {
		return err
	}
	if err := v.mark(ctx); err != nil {
		return err
	}
	if err := v.reserve(ctx); err != nil {
		return err
	}
	m.Status.Phase, m.Status.StartedAt = v1alpha1.MigrationCopying, new(metav1.Now())
	v.underWay("Copying", "Sending what site %s lacks.", m.Spec.Site)
	return nil
}

func (v *move) underWay(reason, format string, args ...any) {
	setConditions(v.m, &v.m.Status.Conditions, plan.Condition(v1alpha1.ConditionCompleted, false, reason, format, args...))
}

func (v *move) checkSite(ctx context.Context) error {
	name := v.m.Spec.Site
	switch remote, err := find[v1alpha1.RemoteSite](ctx, v.cached, "", name); {
	case err != nil:
		return err
	case remote == nil:
		return call.Refuse("SiteNotFound", "there is no RemoteSite %s: pair with it, or migrate to another site", name)
	case remote.Spec.NBD != nil:
		return giveUp("NotACluster", "site %s is a plain NBD target, which cannot take a volume over: name a cluster that runs Godwit", name)
	case !remote.Allows(v.m.Namespace):
		return call.Refuse(site.ReasonNamespaceNotAllowed, "namespace %s may not use site %s: add it to spec.namespaces of the RemoteSite in this cluster", v.m.Namespace, name)
	}
	return nil
}

// listVolumes fixes what the migration moves. Its order keeps two migrations from each claiming some of the other's.
func (v *move) listVolumes(ctx context.Context) (err error) {
	m := v.m
	var volumes []v1alpha1.MigratedVolume
	for _, name := range m.Spec.Volumes {
		volumes = append(volumes, v1alpha1.MigratedVolume{Name: name})
	}
	if m.Spec.VirtualMachine != "" {
		if volumes, err = v.machineVolumes(ctx, m); err != nil {
			return err
		}
	}
	slices.SortFunc(volumes, func(a, b v1alpha1.MigratedVolume) int { return cmp.Compare(a.Name, b.Name) })
	for i := range volumes {
		entry := &volumes[i]
		source, err := find[v1alpha1.ReplicatedVolume](ctx, v.live, m.Namespace, entry.Name)
		switch {
		case err != nil:
			return err
		case source == nil:
			return call.Refuse("VolumeNotFound", "this namespace has no ReplicatedVolume %s", entry.Name)
		case !kubeapi.Initialised(source):
			return call.Refuse("Starting", "volume %s is not ready yet", entry.Name)
		}
		claims, err := v.claimsOf(ctx, source)
		if err != nil {
			return err
		}
		if entry.FarName == "" && provisioned(source) && len(claims) > 0 {
			entry.FarName = claims[0].Name // the far volume gets a claim of its own name
		}
		entry.FarName, entry.VolumeID = cmp.Or(entry.FarName, entry.Name), source.Status.VolumeID
		if j := slices.IndexFunc(volumes[:i], func(o v1alpha1.MigratedVolume) bool { return o.FarName == entry.FarName }); j >= 0 {
			return giveUp("NameTaken", "volumes %s and %s would both be named %s at the far site: migrate only one", volumes[j].Name, entry.Name, entry.FarName)
		}
	}
	m.Status.Volumes = volumes
	return v.findSources(ctx)
}

// checkSources ends a migration that has lost a volume before its switch.
func (v *move) checkSources() error {
	for i, source := range v.sources {
		if source == nil || source.DeletionTimestamp != nil {
			return giveUp("VolumeDeleted", "volume %s was deleted", v.m.Status.Volumes[i].Name)
		}
	}
	return nil
}

func (v *move) checkMovable(source *v1alpha1.ReplicatedVolume) error {
	switch other, mirror := source.Status.Migration, source.Status.Mirror; {
	case v.owns(source):
	case other != nil && other.Switched:
		return giveUp("AlreadyMigrated", "volume %s has moved to site %s: migrate it from there", source.Name, other.Site)
	case other != nil:
		return call.Refuse("VolumeBusy", "the migration %s is moving volume %s: wait for it, or delete it", other.Name, source.Name)
	case source.Spec.Mode == v1alpha1.ModeActiveActive:
		return call.Refuse("ActiveActive", "volume %s is for a VM pair, which cannot migrate: stop its VMs, and set its spec.mode to PrimaryBackup", source.Name)
	case source.Spec.Mirror != nil:
		return call.Refuse("Mirrored", "volume %s is mirrored: remove its spec.mirror, or switch with godwit mirror promote instead", source.Name)
	case mirror != nil && mirror.Role != v1alpha1.MirrorSource, mirror == nil && source.Spec.MirrorOf != "":
		return call.Refuse("Mirrored", "volume %s is the far copy of a mirror: promote it first", source.Name)
	case arriving(source):
		return call.Refuse("Filling", "volume %s has yet to arrive from site %s", source.Name, source.Spec.MigratedFrom.Site)
	case source.Status.Source != nil && !source.Status.Source.Filled:
		return call.Refuse("Filling", "volume %s is still being filled from its source", source.Name)
	case !kubeapi.Initialised(source) || !meta.IsStatusConditionTrue(source.Status.Conditions, v1alpha1.ConditionReady):
		return call.Refuse("Starting", "volume %s is not ready", source.Name)
	}
	return nil
}

// mark tells the volumes' agents of the migration, and of any change to it.
func (v *move) mark(ctx context.Context) error {
	m := v.m
	for i, before := range v.sources {
		if !v.owns(before) && before.Status.Migration != nil {
			return errStale
		}
		source := before.DeepCopy()
		source.Status.Migration = &v1alpha1.VolumeMigration{
			Name: m.Name, ID: m.UID, Site: m.Spec.Site, FarName: m.Status.Volumes[i].FarName,
			MaxPause: *cmp.Or(m.Spec.MaxPause, &metav1.Duration{Duration: defaultMaxPause}),
			PostCopy: m.Spec.PostCopy != v1alpha1.PostCopyForbidden, DryRun: m.Spec.DryRun, BytesPerSecond: v.share(),
		}
		if v.owns(before) {
			// An older leader must not take back what a newer one has said.
			source.Status.Migration.Switched, source.Status.Migration.Released = before.Status.Migration.Switched, before.Status.Migration.Released
		}
		if err := kubeapi.PatchStatus(ctx, v.live, before, source); err != nil {
			return err
		}
		v.sources[i] = source
	}
	return nil
}

// shareByNeed is a volume's part of the bandwidth limit by what it has left to send.
// A tenth is split evenly, for the volumes whose guests have yet to write again.
func shareByNeed(m *v1alpha1.WANMigration, i int) int64 {
	if m.Spec.BandwidthLimit == nil {
		return 0
	}
	var left float64
	for _, entry := range m.Status.Volumes {
		left += float64(entry.LeftBytes)
	}
	part := 1 / float64(len(m.Status.Volumes))
	if left > 0 {
		part = part/10 + 0.9*float64(m.Status.Volumes[i].LeftBytes)/left
	}
	return max(leastShare, int64(part*float64(m.Spec.BandwidthLimit.Value())))
}

// share is an even part of the bandwidth limit.
func (v *move) share() int64 {
	if v.m.Spec.BandwidthLimit == nil {
		return 0
	}
	return max(leastShare, v.m.Spec.BandwidthLimit.Value()/int64(len(v.sources)))
}

// reserve has the far site make the volumes, or for a dry run only check that it could.
// Nothing else makes them, so none comes back after a cancellation or the switch.
func (v *move) reserve(ctx context.Context) error {
	m := v.m
	request := reservation{Namespace: m.Namespace, Migration: m.UID, DryRun: m.Spec.DryRun}
	for i, source := range v.sources {
		far := reservedVolume{Name: m.Status.Volumes[i].FarName, Size: source.Status.Size, Replicas: cmp.Or(m.Spec.Replicas, source.Spec.Replicas), Claim: source.Spec.Claim}
		if provisioned(source) {
			claim, err := v.claimSetUp(ctx, source)
			if err != nil {
				return err
			}
			far.Claim = *cmp.Or(claim, &far.Claim)
		}
		far.MinReplicas, far.IOLimits = min(source.Spec.MinReplicas, far.Replicas), source.Spec.IOLimits
		request.Volumes = append(request.Volumes, far)
	}
	return askSite(ctx, v.term, m.Namespace, m.Spec.Site, reserveStream, request, func() error {
		m.Status.Reserved = !m.Spec.DryRun
		return v.store(ctx)
	})
}

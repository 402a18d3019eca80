package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/migrate"
)

type migrateFlags struct {
	cluster           *cluster
	wait              *waiting
	spec              v1alpha1.WANMigrationSpec
	maxPause          time.Duration
	limit             bandwidth
	quiet, noPostCopy bool
}

func migrateCommand() *cobra.Command {
	var f migrateFlags
	cmd := &cobra.Command{
		Use:   "migrate (VOLUME... | --vm NAME) --site SITE",
		Short: "Move volumes, or a VM, to another cluster while they are in use",
		Long: `Move volumes, or all of a VM's Godwit disks, to a paired cluster while they are in
use. Only what that cluster lacks is sent, and they all switch together.

The migration goes on if this command is interrupted. Run it again to follow the
same migration, or to change its limits. To cancel it, delete the WANMigration.`,
		Example: "  godwit migrate db logs --site dr --dry-run\n  godwit migrate --vm db --site dr --hand-over --bandwidth-limit 10Mi",
		RunE:    f.run,
	}
	f.cluster, f.wait = clusterFlags(cmd), waitFlags(cmd, 0)
	quietFlag(cmd, &f.quiet)
	cmd.ValidArgsFunction = each(f.cluster.volumeNames)
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if err := volumesOrMachine(cmd, args, f.spec.VirtualMachine); err != nil {
			return err
		}
		if f.spec.DryRun && !f.wait.wanted {
			return errors.New("a dry run reports only to a command that waits: leave out --wait=false")
		}
		if f.spec.HandOver && len(args) > 0 {
			return errors.New("--hand-over moves a VM: name it with --vm")
		}
		return nil
	}
	flags := cmd.Flags()
	flags.StringVar(&f.spec.Site, "site", "", "`name` of the RemoteSite to move to")
	flags.StringVar(&f.spec.VirtualMachine, "vm", "", "move all the Godwit disks of the VM of this `name`")
	flags.BoolVar(&f.spec.HandOver, "hand-over", false, "also stop the VM once its disks have converged, and start it there")
	flags.DurationVar(&f.maxPause, "max-pause", 100*time.Millisecond, "longest that the switch may hold I/O, beyond two round trips")
	bandwidthFlag(cmd, &f.limit)
	flags.BoolVar(&f.noPostCopy, "no-post-copy", false, "switch only once all has arrived, which a busy guest can put off for ever")
	flags.Int32Var(&f.spec.Replicas, "replicas", 0, "`number` of copies of each far volume (default as many as here)")
	flags.BoolVar(&f.spec.DeleteSource, "delete-source", false, "delete the volumes here once the far copies are verified, and nothing uses them here")
	flags.BoolVar(&f.spec.DryRun, "dry-run", false, "only report what would be sent, and what the VM would lack")
	completeFlag(cmd, "site", f.cluster.siteNames)
	completeFlag(cmd, "vm", f.cluster.machineNames)
	requireFlags(cmd, "site")
	return cmd
}

// options returns what sets the flags that were given, so that attaching again changes no others.
func (f *migrateFlags) options(cmd *cobra.Command) func(*v1alpha1.WANMigrationSpec) {
	given := cmd.Flags().Changed
	return func(spec *v1alpha1.WANMigrationSpec) {
		spec.Site = f.spec.Site
		if given("hand-over") {
			spec.HandOver = f.spec.HandOver
		}
		if given("replicas") {
			spec.Replicas = f.spec.Replicas
		}
		if given("delete-source") {
			spec.DeleteSource = f.spec.DeleteSource
		}
		if given("max-pause") {
			spec.MaxPause = &metav1.Duration{Duration: f.maxPause}
		}
		if given("bandwidth-limit") {
			spec.BandwidthLimit = f.limit.perSecond
		}
		if given("no-post-copy") {
			if spec.PostCopy = v1alpha1.PostCopyAllowed; f.noPostCopy {
				spec.PostCopy = v1alpha1.PostCopyForbidden
			}
		}
	}
}

func (f *migrateFlags) run(cmd *cobra.Command, volumes []string) error {
	api, namespace, err := f.cluster.connect()
	if err != nil {
		return err
	}
	ctx, cancel := f.wait.bound(cmd.Context())
	defer cancel()
	f.spec.Volumes = slices.Compact(slices.Sorted(slices.Values(volumes)))
	// An interruption must not leave it unknown whether there is a migration.
	m, existed, err := migrate.Begin(context.WithoutCancel(ctx), api, namespace, f.spec, f.options(cmd))
	if err != nil {
		return fmt.Errorf("migrate %s: %w", subjectOf(f.spec), err)
	}
	p := newProgress(cmd.ErrOrStderr(), f.quiet)
	defer p.end()
	switch {
	case m.Spec.DryRun:
		defer func() {
			if err := client.IgnoreNotFound(api.Delete(context.WithoutCancel(ctx), m)); err != nil {
				fmt.Fprintf(cmd.ErrOrStderr(), "The dry run %s is left: %v\n", m.Name, err)
			}
		}()
	case existed:
		p.note(fmt.Sprintf("Following the migration %s, which was begun before.", m.Name))
	default:
		p.note(fmt.Sprintf("Began the migration %s.", m.Name))
	}
	if !f.wait.wanted {
		return nil
	}
	switch err := migrate.Follow(ctx, api, m, showMigration(p, m)); {
	case err == nil:
	case ctx.Err() == nil || m.Spec.DryRun:
		return fmt.Errorf("migrate %s: %w", subjectOf(m.Spec), err)
	case m.Status.SwitchedAt != nil:
		return fmt.Errorf("%w. The migration has switched, and goes on: run this command again to follow it", err)
	default:
		return fmt.Errorf("%w. The migration goes on: run this command again to follow it, or cancel it with kubectl delete -n %s wanmigration/%s", err, m.Namespace, m.Name)
	}
	if p.end(); !f.quiet {
		summarise(cmd.OutOrStdout(), m)
	}
	// A script can tell from this whether the real thing would wait.
	if ready := meta.FindStatusCondition(m.Status.Conditions, v1alpha1.ConditionMachineReady); m.Spec.DryRun && m.Spec.HandOver && ready != nil && ready.Status != metav1.ConditionTrue {
		return fmt.Errorf("the VM could not be handed over. %s", ready.Message)
	}
	return nil
}

func subjectOf(spec v1alpha1.WANMigrationSpec) string {
	switch {
	case spec.HandOver:
		return "the VM " + spec.VirtualMachine
	case spec.VirtualMachine != "":
		return "the disks of the VM " + spec.VirtualMachine
	}
	return strings.Join(spec.Volumes, ", ")
}

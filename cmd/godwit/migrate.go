package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/migrate"
)

type migrateFlags struct {
	transferFlags
	spec              v1alpha1.WANMigrationSpec
	maxPause, timeout time.Duration
	limit             string
	noPostCopy        bool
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
	f.add(cmd)
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if slices.Contains(args, "") || (len(args) == 0) == (f.spec.VirtualMachine == "") {
			return fmt.Errorf("name either volumes or --vm: %s", cmd.UseLine())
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
	flags.StringVar(&f.limit, "bandwidth-limit", "0", "most to copy in a second, as a `size` such as 10Mi; 0 for no limit")
	flags.BoolVar(&f.noPostCopy, "no-post-copy", false, "switch only once all has arrived, which a busy guest can put off for ever")
	flags.Int32Var(&f.spec.Replicas, "replicas", 0, "`number` of copies of each far volume (default as many as here)")
	flags.BoolVar(&f.spec.DeleteSource, "delete-source", false, "delete the volumes here once the far copies are verified, and nothing uses them here")
	flags.BoolVar(&f.spec.DryRun, "dry-run", false, "only report what would be sent, and what the VM would lack")
	flags.DurationVar(&f.timeout, "timeout", 0, "how long to wait; the migration goes on afterwards (default no limit)")
	requireFlags(cmd, "site")
	return cmd
}

// options returns what sets the flags that were given, so that attaching again changes no others.
func (f *migrateFlags) options(cmd *cobra.Command) (func(*v1alpha1.WANMigrationSpec), error) {
	if !byteCountPattern.MatchString(f.limit) {
		return nil, fmt.Errorf("--bandwidth-limit %q: give the bytes in a second, such as 10Mi, or 0 for no limit", f.limit)
	}
	limit, err := resource.ParseQuantity(f.limit)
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
			if spec.BandwidthLimit = &limit; limit.IsZero() {
				spec.BandwidthLimit = nil
			}
		}
		if given("no-post-copy") {
			if spec.PostCopy = v1alpha1.PostCopyAllowed; f.noPostCopy {
				spec.PostCopy = v1alpha1.PostCopyForbidden
			}
		}
	}, err
}

func (f *migrateFlags) run(cmd *cobra.Command, volumes []string) error {
	choose, err := f.options(cmd)
	if err != nil {
		return err
	}
	api, current, err := connect(f.kubeconfig)
	if err != nil {
		return err
	}
	ctx := cmd.Context()
	if f.timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, f.timeout, fmt.Errorf("not done after %v", f.timeout))
		defer cancel()
	}
	f.spec.Volumes = slices.Compact(slices.Sorted(slices.Values(volumes)))
	// An interruption must not leave it unknown whether there is a migration.
	m, existed, err := migrate.Begin(context.WithoutCancel(ctx), api, cmp.Or(f.namespace, current), f.spec, choose)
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

// workingPhases are also the reasons of a migration that waits for nothing.
var workingPhases = []v1alpha1.MigrationPhase{
	v1alpha1.MigrationCopying, v1alpha1.MigrationConverging, v1alpha1.MigrationSwitching, v1alpha1.MigrationPostCopy, v1alpha1.MigrationVerifying,
}

// showMigration returns what draws m as it stands, and says once what it waits for.
func showMigration(p *progress, m *v1alpha1.WANMigration) func(trouble error) {
	draw, said := p.phases(), ""
	return func(trouble error) {
		news := ""
		switch c := meta.FindStatusCondition(m.Status.Conditions, v1alpha1.ConditionCompleted); {
		case trouble != nil:
			news = fmt.Sprintf("The migration cannot be read for now, and is not cancelled: %v", trouble)
		case c == nil || c.Status == metav1.ConditionTrue || meta.IsStatusConditionTrue(m.Status.Conditions, v1alpha1.ConditionFailed):
		case !slices.Contains(workingPhases, v1alpha1.MigrationPhase(c.Reason)):
			news = c.Message
		}
		if news != said && news != "" {
			p.note(news)
		}
		said = news
		if progress := m.Status.Progress; m.Status.StartedAt != nil && trouble == nil {
			remark := ""
			if progress.SecondsLeft != nil && *progress.SecondsLeft > 0 {
				remark = fmt.Sprintf(", %v left", time.Duration(*progress.SecondsLeft)*time.Second)
			}
			if m.Status.DependsOnSource {
				remark += "; keep this site up"
			}
			draw(string(m.Status.Phase), progress.DoneBytes, progress.TotalBytes, remark)
		}
	}
}

func summarise(out io.Writer, m *v1alpha1.WANMigration) {
	status, bytes := m.Status, m.Status.Bytes
	row := func(name, value string) { fmt.Fprintf(out, "  %-18s %s\n", name, value) }
	sent, wire := "Sent", "On the wire"
	if m.Spec.DryRun {
		sent, wire = "To send", "On the wire, about"
		fmt.Fprintf(out, "A migration of %s to %s would come to this. Nothing was moved.\n", subjectOf(m.Spec), m.Spec.Site)
	} else {
		fmt.Fprintf(out, "Migrated %s to %s.\n", subjectOf(m.Spec), m.Spec.Site)
	}
	row("Size", inUnits(bytes.Logical))
	row("Zero", inUnits(bytes.Zero))
	row("Deduplicated", inUnits(bytes.Deduplicated))
	row(sent, inUnits(bytes.Sent))
	if !m.Spec.DryRun {
		row("Changed meanwhile", inUnits(bytes.Changed))
	}
	row(wire, inUnits(bytes.Wire))
	if status.Pause != nil {
		row("Pause", status.Pause.Round(time.Millisecond).String())
	}
	if !m.Spec.DryRun && status.StartedAt != nil && status.CompletedAt != nil {
		row("Time", status.CompletedAt.Sub(status.StartedAt.Time).String())
	}
	if ready := meta.FindStatusCondition(status.Conditions, v1alpha1.ConditionMachineReady); ready != nil {
		row("The VM", ready.Message)
	}
	switch {
	case m.Spec.DryRun:
	case m.Spec.DeleteSource:
		fmt.Fprintln(out, "The volumes here are deleted once nothing uses them.")
	default:
		fmt.Fprintln(out, "The volumes here are kept, and take no more writes of their own. Delete them once nothing uses them.")
	}
}

package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strconv"

	"github.com/spf13/cobra"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/follow"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

func verifyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "verify VOLUME",
		Short: "Read, mend and compare a volume's copies while it is in use",
		Long: "Reads every in-sync copy from its disk, replaces bad blocks from another copy, and compares\n" +
			"the copies. It exits with 0 if they are then whole and equal, and with 3 if they are not.",
		Example: "  godwit verify db\n  godwit verify db -o json",
	}
	out, wait := outputFlag(cmd), waitFlags(cmd, 0)
	onVolume(cmd, func(api client.Client, volume client.ObjectKey) error {
		v, err := requestVerification(cmd.Context(), api, volume)
		if err != nil {
			return err
		}
		if !wait.wanted {
			return out.print(cmd.OutOrStdout(), asManifest(v), func(w io.Writer) { fmt.Fprintf(w, "volumeverification/%s created\n", v.Name) })
		}
		ctx, cancel := wait.bound(cmd.Context())
		defer cancel()
		if err := followVerification(ctx, api, v, newProgress(cmd.ErrOrStderr(), false)); err != nil {
			return err
		}
		intact := meta.FindStatusCondition(v.Status.Conditions, v1alpha1.ConditionIntact)
		if intact == nil || intact.Status == metav1.ConditionTrue {
			_ = api.Delete(ctx, v) // only findings are worth keeping, and it does no harm if it stays
		}
		if intact == nil {
			return errors.New(verificationState(v))
		}
		if err := out.print(cmd.OutOrStdout(), asManifest(v), func(w io.Writer) { describeVerification(w, v, intact) }); err != nil || intact.Status == metav1.ConditionTrue {
			return err
		}
		return withExit(exitFound, fmt.Errorf("volume %s is not intact; the findings stay in volumeverification/%s", volume.Name, v.Name))
	})
	return cmd
}

func requestVerification(ctx context.Context, api client.Client, key client.ObjectKey) (*v1alpha1.VolumeVerification, error) {
	volume, err := kubeapi.GetVolume(ctx, api, key)
	if err != nil {
		return nil, err
	}
	v := &v1alpha1.VolumeVerification{
		ObjectMeta: metav1.ObjectMeta{
			Namespace: key.Namespace, GenerateName: kubeapi.NamePrefix(key.Name),
			OwnerReferences: []metav1.OwnerReference{{APIVersion: v1alpha1.GroupVersion.String(), Kind: "ReplicatedVolume", Name: volume.Name, UID: volume.UID}},
		},
		Spec: v1alpha1.VolumeVerificationSpec{Volume: key.Name},
	}
	if err := api.Create(ctx, v); err != nil {
		return nil, fmt.Errorf("create a VolumeVerification: %w", err)
	}
	return v, nil
}

// followVerification updates v until it has ended. It outlasts an outage of the API server.
func followVerification(ctx context.Context, api client.Client, v *v1alpha1.VolumeVerification, p *progress) error {
	defer p.end()
	show := p.phases()
	err := follow.Until(ctx, api, v, func(error) (bool, error) {
		status := &v.Status
		if meta.IsStatusConditionTrue(status.Conditions, v1alpha1.ConditionCompleted) || meta.IsStatusConditionTrue(status.Conditions, v1alpha1.ConditionFailed) {
			return true, nil
		}
		phase, done, remark := "Reading", status.Size, ""
		for _, c := range status.Copies {
			if c.Fault == "" {
				done = min(done, c.ScrubbedTo)
			}
		}
		if c := meta.FindStatusCondition(status.Conditions, v1alpha1.ConditionCompleted); c != nil && c.Reason == "Waiting" {
			phase, remark = c.Reason, ": "+printable(c.Message)
		} else if done == status.Size {
			phase, done = "Comparing", min(status.ComparedTo, status.Size)
		}
		if len(status.Conditions) > 0 {
			show(phase, done, status.Size, remark)
		}
		return false, nil
	})
	if err != nil {
		err = goesOn(ctx, err, "%s To stop it: kubectl delete volumeverification %s -n %s", verificationState(v), v.Name, v.Namespace)
		return fmt.Errorf("verification %s: %w", v.Name, err)
	}
	return nil
}

func verificationState(v *v1alpha1.VolumeVerification) string {
	if c := meta.FindStatusCondition(v.Status.Conditions, v1alpha1.ConditionCompleted); c != nil {
		return printable(c.Message)
	}
	return "The controller has not begun."
}

func describeVerification(w io.Writer, v *v1alpha1.VolumeVerification, intact *metav1.Condition) {
	rows := [][]string{{"NODE", "RESULT", "READ", "MENDED", "UNREADABLE", "DIFFERING"}}
	count := func(n int64) string { return strconv.FormatInt(n, 10) }
	for _, c := range v.Status.Copies {
		rows = append(rows, []string{c.Node, string(c.Result), inUnits(c.ReadBytes), count(c.MendedBlocks), count(c.UnreadableBlocks), count(c.DifferingBlocks)})
	}
	table(w, rows)
	fmt.Fprintln(w)
	first := ""
	for _, c := range v.Status.Copies {
		if c.Fault != "" {
			fmt.Fprintf(w, "%s was not compared: %s\n", c.Node, c.Fault)
		} else if first == "" {
			first = c.Node
		}
		describeRanges(w, c.Node+" cannot read", c.Unreadable, c.UnreadableBlocks)
		describeRanges(w, c.Node+" differs from "+first+" in", c.Differs, c.DifferingBlocks)
	}
	fmt.Fprintln(w, intact.Message)
}

func describeRanges(w io.Writer, lead string, ranges []v1alpha1.ByteRange, blocks int64) {
	const blockBytes = 4096
	for _, r := range ranges {
		fmt.Fprintf(w, "%s %d bytes at offset %d\n", lead, r.Length, r.Offset)
		blocks -= r.Length / blockBytes
	}
	if blocks > 0 {
		fmt.Fprintf(w, "%s %d more blocks\n", lead, blocks)
	}
}

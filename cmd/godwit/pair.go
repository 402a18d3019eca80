package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/spf13/cobra"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/validation"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/pairing"
	"github.com/godwit-storage/godwit/internal/site"
)

func pairCommand() *cobra.Command {
	cmd := parentCommand("pair", "Pair two clusters: invite in one, and accept in the other", inviteCommand(), acceptCommand())
	cmd.Example = `  godwit --context east pair invite west --address east.example.com:7430 --namespaces prod |
    godwit --context west pair accept east --address west.example.com:7430 --namespaces prod`
	clusterFlags(cmd)
	return cmd
}

func inviteCommand() *cobra.Command {
	var flags pairFlags
	var life time.Duration
	cmd := &cobra.Command{
		Use:   "invite NAME --address HOST:PORT --namespaces LIST",
		Short: "Print an invitation for the cluster that this one will call NAME",
		Args:  siteArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if life < time.Second {
				return withExit(exitUsage, errors.New("--expires must be a second or more, such as 1h"))
			}
			return flags.run(cmd, args[0], func(ctx context.Context, api client.Client, terms pairing.Terms) error {
				invitation, err := pairing.Invite(ctx, api, terms, life)
				if err != nil {
					return err
				}
				fmt.Fprintf(cmd.ErrOrStderr(), "Give this to godwit pair accept in the other cluster within %v. Keep it secret: it works once, for whoever has it.\n", life)
				_, err = fmt.Fprintln(cmd.OutOrStdout(), invitation)
				return err
			})
		},
	}
	flags.add(cmd)
	cmd.Flags().DurationVar(&life, "expires", time.Hour, "how long the invitation works")
	return cmd
}

func acceptCommand() *cobra.Command {
	var flags pairFlags
	cmd := &cobra.Command{
		Use:   "accept NAME [INVITATION] --address HOST:PORT --namespaces LIST",
		Short: "Pair with the cluster that made an invitation, and call it NAME",
		Long: `Pair with the cluster that made an invitation, and call it NAME. This completes
both sides. Without INVITATION, or with -, it is read from standard input.`,
		Args: siteArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			invitation, err := invitationIn(cmd, args[1:])
			if err != nil {
				return err
			}
			return flags.run(cmd, args[0], func(ctx context.Context, api client.Client, terms pairing.Terms) error {
				if err := pairing.Accept(ctx, api, terms, invitation); err != nil {
					return err
				}
				fmt.Fprintf(cmd.OutOrStdout(), "Paired with %s. In each cluster, kubectl get remotesites shows whether it reaches the other.\n", terms.Name)
				return nil
			})
		},
	}
	flags.add(cmd)
	return cmd
}

// invitationIn stops reading at the end of a whole invitation, so one can be pasted at a terminal.
func invitationIn(cmd *cobra.Command, args []string) (string, error) {
	if len(args) == 1 && args[0] != "-" {
		return args[0], nil
	}
	lines := bufio.NewReader(io.LimitReader(cmd.InOrStdin(), site.MaxInvitationBytes+1))
	for text := ""; ; {
		line, err := lines.ReadString('\n')
		text += line
		if _, partial := site.ParseInvitation(text); partial == nil || errors.Is(err, io.EOF) {
			return text, nil
		} else if err != nil {
			return "", fmt.Errorf("read the invitation: %w", err)
		}
	}
}

func unpairCommand() *cobra.Command {
	var cluster *cluster
	cmd := &cobra.Command{
		Use:   "unpair NAME",
		Short: "Delete a RemoteSite, which cuts its access at once and keeps every volume",
		Args:  siteArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			api, _, err := cluster.connect()
			if err != nil {
				return err
			}
			err = api.Delete(cmd.Context(), &v1alpha1.RemoteSite{ObjectMeta: metav1.ObjectMeta{Name: args[0]}})
			if apierrors.IsNotFound(err) {
				return fmt.Errorf("there is no RemoteSite %q; kubectl get remotesites lists them", args[0])
			} else if err != nil {
				return fmt.Errorf("unpair %s: %w", args[0], err)
			}
			fmt.Fprintf(cmd.OutOrStdout(), "Unpaired %s.\n", args[0])
			return nil
		},
	}
	cluster = clusterFlags(cmd)
	cmd.ValidArgsFunction = first(cluster.siteNames)
	return cmd
}

func siteArgs(most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		// An invitation in the name's place is too long for one, and must not be echoed.
		if len(args) == 0 || len(args) > most || len(validation.IsDNS1123Subdomain(args[0])) > 0 || len(args[0]) > validation.DNS1123LabelMaxLength {
			return fmt.Errorf("name one site, in at most 63 lower-case letters, digits, dots and dashes: %s", cmd.UseLine())
		}
		return nil
	}
}

// pairFlags are the same on both sides.
type pairFlags struct {
	terms   pairing.Terms
	quota   string
	cluster *cluster
	wait    *waiting
}

func (f *pairFlags) add(cmd *cobra.Command) {
	f.cluster, f.wait = clusterFlags(cmd), timeoutFlag(cmd, time.Minute)
	cmd.ValidArgsFunction = cobra.NoFileCompletions
	flags := cmd.Flags()
	flags.StringVar(&f.terms.Address, "address", "", "`HOST:PORT` at which the other cluster reaches this one's gateway")
	flags.StringSliceVar(&f.terms.Namespaces, "namespaces", nil, "comma-separated `list` of the namespaces that may send to the other cluster, and that it may write to")
	flags.StringVar(&f.quota, "quota", "", "most that the `size`s of the volumes which it creates here may add up to (default no bound)")
	flags.BoolVar(&f.terms.AllowVirtualMachines, "allow-vms", false, "let it create here the VMs whose disks it migrates")
	completeFlag(cmd, "namespaces", f.cluster.namespaceNames)
	requireFlags(cmd, "address")
}

func (f *pairFlags) run(cmd *cobra.Command, name string, do func(context.Context, client.Client, pairing.Terms) error) error {
	terms := f.terms
	terms.Name, terms.Namespaces = name, slices.Compact(slices.Sorted(slices.Values(terms.Namespaces)))
	if len(terms.Namespaces) == 0 {
		return withExit(exitUsage, fmt.Errorf("--namespaces is required: see %s --help", cmd.CommandPath()))
	}
	if f.quota != "" {
		quota, err := parseBytes(f.quota)
		if err != nil {
			return withExit(exitUsage, fmt.Errorf("--quota %q: give a size such as 500Gi", f.quota))
		}
		terms.Quota = &quota
	}
	api, _, err := f.cluster.connect()
	if err != nil {
		return err
	}
	ctx, cancel := f.wait.bound(cmd.Context())
	defer cancel()
	if err := do(ctx, api, terms); err != nil {
		return fmt.Errorf("pair with %s: %w", name, err)
	}
	return nil
}

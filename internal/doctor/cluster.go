package doctor

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	appsv1 "k8s.io/api/apps/v1"
	authorizationv1 "k8s.io/api/authorization/v1"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime/schema"
	utilversion "k8s.io/apimachinery/pkg/util/version"
	"k8s.io/client-go/discovery"
	"k8s.io/client-go/rest"
	kubevirtv1 "kubevirt.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/internal/status"
)

// oldestKubernetes is the chart's kubeVersion.
const oldestKubernetes = "1.34"

const (
	enforceLabel    = "pod-security.kubernetes.io/enforce"
	asAdministrator = "Run this as an administrator of the cluster."
)

var snapshotClassKind = schema.GroupVersionKind{Group: "snapshot.storage.k8s.io", Version: "v1", Kind: "VolumeSnapshotClass"}

type cluster struct {
	api   client.Client
	shell status.Shell
	// namespace is Godwit's own.
	namespace string
}

// Cluster checks what the chart needs and, once Godwit is installed, all its parts.
// Without a namespace, it takes the one in which the controller runs.
func Cluster(ctx context.Context, config *rest.Config, namespace string, shell status.Shell) (*Report, error) {
	server, err := discovery.NewDiscoveryClientForConfig(config)
	if err != nil {
		return nil, err
	}
	release, err := server.ServerVersion()
	if err != nil {
		return nil, fmt.Errorf("reach the API server: %w", err)
	}
	scheme := kubeapi.NewScheme()
	if err := cmp.Or(appsv1.AddToScheme(scheme), authorizationv1.AddToScheme(scheme)); err != nil {
		return nil, err
	}
	// Unlike the usual client, this one asks the server which kinds it has.
	api, err := client.New(config, client.Options{Scheme: scheme})
	if err != nil {
		return nil, err
	}
	controller, err := status.FindController(ctx, api)
	if err != nil {
		return nil, err
	}
	c := cluster{api, shell, cmp.Or(namespace, controller.Namespace)}
	installed, err := c.serves(v1alpha1.GroupVersion.WithKind("ReplicatedVolume"))
	if err != nil {
		return nil, err
	}
	r := &Report{}
	r.add("kubernetes", kubernetes(release.GitVersion))
	r.add("nodes", c.nodes(ctx)...)
	r.add("pod-security", c.podSecurity(ctx))
	r.add("kubevirt", c.optional(kubevirtv1.VirtualMachineGroupVersionKind, "KubeVirt", "only pods can use volumes", "Install KubeVirt to run VMs."))
	r.add("cdi", c.optional(kubeapi.StorageProfileKind, "CDI", "there are no DataVolumes", "Install CDI, or load images with godwit import."))
	r.add("snapshots", c.optional(snapshotClassKind, "The snapshot API", "there are checkpoints but no VolumeSnapshots",
		"Install the CRDs and the controller of external-snapshotter, and then upgrade the release."))
	if installed {
		c.checkInstallation(ctx, r, controller)
	} else {
		r.add("rights", c.rights(ctx))
		r.add("godwit", skipped("Run godwit doctor node on each node, install the chart, and run this again.", "Godwit is not installed."))
	}
	return r, context.Cause(ctx)
}

func unreadable(what string, err error) verdict {
	if apierrors.IsForbidden(err) {
		return skipped(asAdministrator, "You may not read %s.", what)
	}
	return failed("Check the API server, and run this again.", "Cannot read %s: %v.", what, err)
}

func (c cluster) serves(kind schema.GroupVersionKind) (bool, error) {
	_, err := c.api.RESTMapper().RESTMapping(kind.GroupKind(), kind.Version)
	if meta.IsNoMatchError(err) {
		return false, nil
	}
	return err == nil, err
}

func kubernetes(release string) verdict {
	if v, err := utilversion.ParseGeneric(release); err != nil || v.LessThan(utilversion.MustParseGeneric(oldestKubernetes)) {
		return failed("Upgrade the cluster.", "Kubernetes is %s, and the chart needs %s or later.", release, oldestKubernetes)
	}
	return ok("Kubernetes is %s.", release)
}

func (c cluster) optional(kind schema.GroupVersionKind, name, without, mend string) verdict {
	switch served, err := c.serves(kind); {
	case err != nil:
		return unreadable("the API of "+kind.Group, err)
	case !served:
		return warning(mend, "%s is not installed, so %s.", name, without)
	}
	return ok("%s is installed.", name)
}

func (c cluster) nodes(ctx context.Context) []verdict {
	var nodes corev1.NodeList
	if err := c.api.List(ctx, &nodes); err != nil {
		return []verdict{unreadable("nodes", err)}
	}
	return judgeNodes(nodes.Items)
}

func judgeNodes(nodes []corev1.Node) []verdict {
	var open, old []string
	for _, node := range nodes {
		ready := slices.ContainsFunc(node.Status.Conditions, func(c corev1.NodeCondition) bool {
			return c.Type == corev1.NodeReady && c.Status == corev1.ConditionTrue
		})
		if !ready || node.Status.NodeInfo.OperatingSystem != "linux" {
			continue
		}
		if !slices.ContainsFunc(node.Spec.Taints, func(t corev1.Taint) bool { return t.Effect != corev1.TaintEffectPreferNoSchedule }) {
			open = append(open, node.Name)
		}
		if !resendsFUSE(node.Status.NodeInfo.KernelVersion) {
			old = append(old, node.Name)
		}
	}
	verdicts := []verdict{ok("%d Linux nodes are ready and have no taint.", len(open))}
	if len(open) < 2 {
		verdicts[0] = warning("Add nodes, or set nodes.tolerations in the chart.", "Two copies need two ready Linux nodes without a taint, and there are %d.", len(open))
	}
	if len(old) > 0 {
		verdicts = append(verdicts, warning("Run godwit doctor node there.", "Kernels before 6.9 need the nbd module: %s.", some(old)))
	}
	return verdicts
}

// podSecurity also tries a pod like the agent's in a dry run, since a cluster's
// default level and other policies cannot be read.
func (c cluster) podSecurity(ctx context.Context) verdict {
	label := c.shell.Line("kubectl", "label", "--overwrite", "namespace", c.namespace, enforceLabel+"=privileged")
	var namespace corev1.Namespace
	switch err := c.api.Get(ctx, client.ObjectKey{Name: c.namespace}, &namespace); {
	case apierrors.IsNotFound(err):
		return warning(c.shell.Line("kubectl", "create", "namespace", c.namespace)+" && "+label, "There is no namespace %s.", c.namespace)
	case err != nil:
		return unreadable("the namespace "+c.namespace, err)
	}
	if level := namespace.Labels[enforceLabel]; level != "" && level != "privileged" {
		return failed(label, "The namespace %s enforces the level %s, and the agent is privileged.", c.namespace, level)
	}
	if allowed, err := c.may(ctx, "create", "pods", c.namespace); err != nil {
		return unreadable("your rights", err)
	} else if !allowed {
		return skipped(asAdministrator, "You may not try a pod in %s.", c.namespace)
	}
	if err := c.api.Create(ctx, podLikeTheAgent(c.namespace), client.DryRunAll); err != nil {
		return warning("Unless a policy exempts the agent by name, exempt its namespace. For Pod Security: "+label, "A pod like the agent's is refused: %v.", err)
	}
	return ok("The namespace %s admits a pod like the agent's.", c.namespace)
}

func podLikeTheAgent(namespace string) *corev1.Pod {
	return &corev1.Pod{
		ObjectMeta: metav1.ObjectMeta{Namespace: namespace, GenerateName: "godwit-agent-"},
		Spec: corev1.PodSpec{
			HostNetwork: true, PriorityClassName: "system-node-critical",
			Containers: []corev1.Container{{Name: "agent", Image: "godwit", SecurityContext: &corev1.SecurityContext{Privileged: new(true)}}},
			Volumes:    []corev1.Volume{{Name: "dev", VolumeSource: corev1.VolumeSource{HostPath: &corev1.HostPathVolumeSource{Path: "/dev"}}}},
		},
	}
}

func (c cluster) may(ctx context.Context, verb, resource, namespace string) (bool, error) {
	name := schema.ParseGroupResource(resource)
	review := &authorizationv1.SelfSubjectAccessReview{Spec: authorizationv1.SelfSubjectAccessReviewSpec{
		ResourceAttributes: &authorizationv1.ResourceAttributes{Verb: verb, Group: name.Group, Resource: name.Resource, Namespace: namespace},
	}}
	err := c.api.Create(ctx, review)
	return review.Status.Allowed, err
}

func (c cluster) rights(ctx context.Context) verdict {
	const rbac = ".rbac.authorization.k8s.io"
	var lacking []string
	for _, need := range []struct{ verb, namespace, resources string }{
		{"create", "", "customresourcedefinitions.apiextensions.k8s.io csidrivers.storage.k8s.io storageclasses.storage.k8s.io clusterroles" + rbac + " clusterrolebindings" + rbac},
		{"escalate", "", "clusterroles" + rbac},
		{"bind", "", "clusterroles" + rbac},
		{"create", c.namespace, "daemonsets.apps deployments.apps services serviceaccounts secrets roles" + rbac + " rolebindings" + rbac},
	} {
		for resource := range strings.FieldsSeq(need.resources) {
			if allowed, err := c.may(ctx, need.verb, resource, need.namespace); err != nil {
				return unreadable("your rights", err)
			} else if !allowed {
				lacking = append(lacking, need.verb+" "+schema.ParseGroupResource(resource).Resource)
			}
		}
	}
	if len(lacking) > 0 {
		return failed("Install as a user who has the role cluster-admin.", "You may not %s.", some(lacking))
	}
	return ok("You may install the chart.")
}

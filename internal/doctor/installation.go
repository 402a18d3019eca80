package doctor

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	appsv1 "k8s.io/api/apps/v1"
	storagev1 "k8s.io/api/storage/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/internal/status"
	"github.com/godwit-storage/godwit/internal/version"
)

func (c cluster) checkInstallation(ctx context.Context, r *Report, controller status.Controller) {
	r.add("crds", c.definitions())
	r.add("controller", c.leader(controller))
	r.add("workloads", c.workloads(ctx)...)
	r.add("csi-driver", c.driver(ctx))
	r.add("classes", c.classes(ctx)...)
	var nodes v1alpha1.StorageNodeList
	if err := c.api.List(ctx, &nodes); err != nil {
		r.add("agents", unreadable("storage nodes", err))
	} else {
		r.add("agents", c.agents(nodes.Items))
	}
	if len(nodes.Items) > 0 {
		r.add("certificates", c.certificates(nodes.Items, time.Now())...)
		r.add("versions", c.versions(nodes.Items, version.String()))
	}
	c.checkConditions(ctx, r)
}

// checkConditions reports what the objects of the whole cluster say of themselves.
func (c cluster) checkConditions(ctx context.Context, r *Report) {
	report, err := status.Read(ctx, c.api, status.Query{Namespace: c.namespace, Shell: c.shell})
	if err != nil {
		r.add("pools", unreadable("the status", err))
		return
	}
	var free, capacity int64
	for _, node := range report.Nodes {
		free, capacity = free+node.FreeBytes, capacity+node.CapacityBytes
	}
	// The check of the agents has reported those that are silent.
	report.Findings = slices.DeleteFunc(report.Findings, func(f status.Finding) bool { return f.Reason == "AgentSilent" })
	r.add("pools", problemsOf(report, "StorageNode", ok("%.1f of %.1f GiB are free.", float64(free)/(1<<30), float64(capacity)/(1<<30)))...)
	r.add("repositories", problemsOf(report, "CheckpointRepository", c.defaultRepository(ctx))...)
	r.add("sites", problemsOf(report, "RemoteSite", ok("No site reports a problem."))...)
}

// problemsOf returns the problems of one kind of object, or else the given verdict.
func problemsOf(report *status.Report, kind string, otherwise verdict) (verdicts []verdict) {
	if slices.Contains(report.Forbidden, status.ResourceOf(kind)) {
		return []verdict{skipped(asAdministrator, "You may not read %s.", status.ResourceOf(kind))}
	}
	for _, f := range report.Findings {
		if f.Kind == kind && f.Severity == status.Problem {
			judge := warning
			if f.Condition == v1alpha1.ConditionReady {
				judge = failed
			}
			verdicts = append(verdicts, judge(f.Advice+" "+f.Commands[0], "%s: %s", f.Name, f.Message))
		}
	}
	if verdicts == nil {
		return []verdict{otherwise}
	}
	return verdicts
}

func (c cluster) definitions() verdict {
	var missing []string
	kinds := c.api.Scheme().KnownTypes(v1alpha1.GroupVersion)
	for _, kind := range slices.Sorted(maps.Keys(kinds)) {
		if kinds[kind+"List"] == nil {
			continue
		}
		if served, err := c.serves(v1alpha1.GroupVersion.WithKind(kind)); err != nil {
			return unreadable("Godwit's API", err)
		} else if !served {
			missing = append(missing, kind)
		}
	}
	if len(missing) > 0 {
		return failed("Upgrade the chart with crds.install on, or use the CLI of the cluster's release.", "These kinds are missing: %s.", some(missing))
	}
	return ok("Every kind is served.")
}

func (c cluster) pods(component string) string {
	return c.shell.Line("kubectl", "describe", "pods", "-n", c.namespace, "-l", "app.kubernetes.io/component="+component)
}

func (c cluster) leader(controller status.Controller) verdict {
	switch {
	case !controller.Known:
		return skipped(asAdministrator, "You may not read the controller's lease.")
	case controller.Silent:
		return failed("Install the chart, or see why its pods do not run: "+c.pods("controller"), "No controller leads, so the statuses below may be out of date.")
	}
	return ok("A controller leads, in the namespace %s.", controller.Namespace)
}

func (c cluster) workloads(ctx context.Context) (verdicts []verdict) {
	for _, component := range []string{"controller", "agent", "keeper"} {
		key := client.ObjectKey{Namespace: c.namespace, Name: "godwit-" + component}
		var ready, wanted int32
		var err error
		if component == "controller" {
			var d appsv1.Deployment
			if err = c.api.Get(ctx, key, &d); err == nil {
				ready, wanted = d.Status.ReadyReplicas, *d.Spec.Replicas
			}
		} else {
			var d appsv1.DaemonSet
			err = c.api.Get(ctx, key, &d)
			ready, wanted = d.Status.NumberReady, d.Status.DesiredNumberScheduled
		}
		switch {
		case apierrors.IsNotFound(err):
			verdicts = append(verdicts, warning("Install the chart, or name its namespace with -n.", "The namespace %s has no %s.", c.namespace, key.Name))
		case err != nil:
			return []verdict{unreadable("the chart's workloads", err)}
		case ready == 0:
			verdicts = append(verdicts, failed(c.pods(component), "No pod of %s is ready.", key.Name))
		case ready < wanted:
			verdicts = append(verdicts, warning(c.pods(component), "%d of %d pods of %s are ready.", ready, wanted, key.Name))
		default:
			verdicts = append(verdicts, ok("Every pod of %s is ready.", key.Name))
		}
	}
	return verdicts
}

func (c cluster) driver(ctx context.Context) verdict {
	if err := c.api.Get(ctx, client.ObjectKey{Name: v1alpha1.DriverName}, &storagev1.CSIDriver{}); apierrors.IsNotFound(err) {
		return failed("Install or upgrade the chart.", "There is no CSIDriver %s, so no pod can use a volume.", v1alpha1.DriverName)
	} else if err != nil {
		return unreadable("the CSIDriver", err)
	}
	var kubelets storagev1.CSINodeList
	var agents v1alpha1.StorageNodeList
	if err := errors.Join(c.api.List(ctx, &kubelets), c.api.List(ctx, &agents)); err != nil {
		return unreadable("the nodes' drivers", err)
	}
	var unregistered []string
	for _, kubelet := range kubelets.Items {
		hasAgent := slices.ContainsFunc(agents.Items, func(n v1alpha1.StorageNode) bool { return n.Name == kubelet.Name && kubeapi.NodeReady(&n) })
		if hasAgent && !slices.ContainsFunc(kubelet.Spec.Drivers, func(d storagev1.CSINodeDriver) bool { return d.Name == v1alpha1.DriverName }) {
			unregistered = append(unregistered, kubelet.Name)
		}
	}
	if len(unregistered) > 0 {
		return failed("Set nodes.kubeletDir in the chart to the kubelet's --root-dir.", "The agent runs, but the kubelet does not know the driver, on %s.", some(unregistered))
	}
	return ok("The CSIDriver %s exists, and no kubelet beside an agent lacks it.", v1alpha1.DriverName)
}

func (c cluster) classes(ctx context.Context) []verdict {
	var classes storagev1.StorageClassList
	if err := c.api.List(ctx, &classes); err != nil {
		return []verdict{unreadable("storage classes", err)}
	}
	var names []string
	for _, class := range classes.Items {
		// The controller makes that one, and it provisions nothing.
		if class.Provisioner == v1alpha1.DriverName && class.Name != kubeapi.ManualClass {
			names = append(names, class.Name)
		}
	}
	verdicts := []verdict{ok("Claims can use %s.", some(names))}
	if len(names) == 0 {
		verdicts[0] = warning("Set storageClass.create in the chart.", "No StorageClass provisions volumes, so each must be applied as a ReplicatedVolume.")
	}
	var snapshots unstructured.UnstructuredList
	snapshots.SetGroupVersionKind(snapshotClassKind)
	switch err := c.api.List(ctx, &snapshots); {
	case meta.IsNoMatchError(err):
	case err != nil:
		verdicts = append(verdicts, unreadable("snapshot classes", err))
	case !slices.ContainsFunc(snapshots.Items, func(class unstructured.Unstructured) bool { return class.Object["driver"] == v1alpha1.DriverName }):
		verdicts = append(verdicts, warning("Upgrade the release, with snapshots.class.create on.", "No VolumeSnapshotClass uses the driver."))
	}
	return verdicts
}

func (c cluster) defaultRepository(ctx context.Context) verdict {
	if err := c.api.Get(ctx, client.ObjectKey{Name: v1alpha1.DefaultRepository}, &v1alpha1.CheckpointRepository{}); apierrors.IsNotFound(err) {
		return warning("Create it, or name a repository in each checkpoint.", "There is no CheckpointRepository %s.", v1alpha1.DefaultRepository)
	} else if err != nil {
		return unreadable("the default repository", err)
	}
	return ok("No repository reports a problem.")
}

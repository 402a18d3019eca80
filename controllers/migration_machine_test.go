package controllers

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"reflect"
	"strings"
	"sync"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/client-go/tools/events"
	kubevirtv1 "kubevirt.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/envtest"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"
	"sigs.k8s.io/yaml"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/controllers/internal/plan"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/internal/kubeapi/apitest"
	"github.com/godwit-storage/godwit/internal/site"
)

// handOver calls the steps of a migration by hand, with the controller's rights and
// over a real link. Another namespace of the same server stands for the far
// site's, and the test plays KubeVirt and the data path.
type handOver struct {
	*cluster
	steps  *term
	remote *v1alpha1.RemoteSite
	config site.Config
	far    string
	m      *v1alpha1.WANMigration
}

// testHandOver needs KubeVirt's CRDs, and no controller running.
func testHandOver(c *cluster) {
	var farOf sync.Map
	identity, config := c.gateway(func(g *gateway) {
		f := &farMachines{gateway: g}
		answerSite(g, machineStream, func(offer machineOffer) string { return offer.Namespace },
			func(ctx context.Context, caller *v1alpha1.RemoteSite, offer machineOffer) error {
				far, _ := farOf.Load(offer.Namespace)
				offer.Namespace, _ = far.(string)
				return f.receive(ctx, caller, offer)
			})
	})()
	remote := c.remoteSite("hq", v1alpha1.RemoteSiteSpec{Cluster: &v1alpha1.SiteCluster{Address: config.Address, Identity: string(identity)}})
	api, err := kubeapi.NewClient(c.As("godwit-controller"))
	c.must(err)
	for _, test := range []struct {
		name string
		run  func(*handOver)
	}{
		{"WhatIsMissingIsNamed", testNeeds},
		{"AMachineIsHandedOver", testHandedOver},
		{"AMachineComesBackAsItWas", testRestarted},
		{"AStoppedMachineArrivesStopped", testArrivesStopped},
		{"SomeMachinesCannotLeave", testCannotLeave},
		{"ASiteCanOnlyCreateItsMachine", testOfferLimits},
	} {
		c.t.Run(test.name, func(t *testing.T) {
			sub := *c
			sub.t, sub.namespace = t, c.Namespace(t)
			h := &handOver{cluster: &sub, remote: remote, config: config, far: c.Namespace(t),
				steps: &term{Options: c.options(), cached: api, live: api, events: &events.FakeRecorder{}}}
			farOf.Store(h.namespace, h.far)
			h.config.Namespaces = []string{h.namespace}
			h.publish(h.config)
			h.allow(true)
			test.run(h)
		})
	}
}

func (h *handOver) publish(config site.Config) {
	h.must(kubeapi.PublishEndpoint(h.t.Context(), h, apitest.SystemNamespace, kubeapi.SiteKey("dr"), config))
}

// allow returns once the gateway has heard.
func (h *handOver) allow(machines bool) {
	h.Edit(h.t, h.remote, func() { h.remote.Spec.Namespaces, h.remote.Spec.AllowVirtualMachines = h.config.Namespaces, machines })
	want := map[bool]string{true: site.ReasonUnknownVersion, false: reasonMachinesNotAllowed}[machines]
	apitest.Eventually(h.t, "the gateway to answer "+want, func() bool { return call.Reason(h.offer(machineOffer{Namespace: h.namespace})) == want })
}

func (h *handOver) offer(offer machineOffer) error {
	conn, err := site.Dial(h.t.Context(), h.config)
	if err == nil {
		conn, err = machineStream.OpenOn(h.t.Context(), conn, offer)
	}
	if err == nil {
		conn.Close()
	}
	return err
}

func (h *handOver) apply(namespace, format string, args ...any) *unstructured.Unstructured {
	h.t.Helper()
	object := &unstructured.Unstructured{}
	h.must(yaml.Unmarshal(fmt.Appendf(nil, strings.ReplaceAll(format, "\t", " "), args...), object))
	object.SetNamespace(namespace)
	h.must(h.Create(h.t.Context(), object, client.FieldValidation(metav1.FieldValidationStrict)))
	return object
}

func (h *handOver) foreignClaim(namespace, name string) {
	h.apply(namespace, "{apiVersion: v1, kind: PersistentVolumeClaim, metadata: {name: %s}, spec: {accessModes: [ReadWriteOnce], resources: {requests: {storage: 1Gi}}}}", name)
}

const (
	machineHead = "{apiVersion: kubevirt.io/v1, kind: VirtualMachine, "
	rootDisk    = "{name: root, persistentVolumeClaim: {claimName: root}}"
	onRoot      = "template: {spec: {domain: {devices: {}}, volumes: [" + rootDisk + "]}}"
)

// migrate makes a VM on the volume root, and a migration that has found its disks.
func (h *handOver) migrate(name, spec string) *kubevirtv1.VirtualMachine {
	h.t.Helper()
	h.must(client.IgnoreAlreadyExists(h.Create(h.t.Context(), apitest.Volume(h.namespace, "root", "1Gi", 1))))
	h.apply(h.namespace, machineHead+"metadata: {name: %s, labels: {app: db}}, spec: {%s}}", name, spec)
	h.m = &v1alpha1.WANMigration{ObjectMeta: h.named(name), Spec: v1alpha1.WANMigrationSpec{VirtualMachine: name, HandOver: true, Site: "dr"}}
	h.must(h.Create(h.t.Context(), h.m))
	m := h.m
	h.t.Cleanup(func() { h.must(h.Delete(context.Background(), m)) })
	volumes, err := h.steps.machineVolumes(h.t.Context(), h.m)
	h.must(err)
	h.EditStatus(h.t, h.m, func() { h.m.Status.Volumes = volumes })
	return &kubevirtv1.VirtualMachine{ObjectMeta: h.named(name)}
}

// step runs one twice: first as a controller that dies before it stores the status.
// The second must end for this reason, which is marked with ! if it is hopeless.
func (h *handOver) step(step func(context.Context, *v1alpha1.WANMigration) error, want string) (message string) {
	h.t.Helper()
	_ = step(h.t.Context(), h.m.DeepCopy())
	before := h.m.DeepCopy()
	err := step(h.t.Context(), h.m)
	got := call.Reason(err)
	if errors.As(err, new(hopeless)) {
		got += "!"
	}
	if got != want || want == "" && err != nil {
		h.t.Fatalf("got %q, want %q: %v", got, want, err)
	}
	h.must(kubeapi.PatchStatus(h.t.Context(), h, before, h.m))
	return fmt.Sprint(err)
}

// halt takes the two looks that stop a running VM: the time is stored before it is touched.
func (h *handOver) halt(vm *kubevirtv1.VirtualMachine) {
	h.t.Helper()
	h.step(h.steps.stopMachine, "Stopping")
	if h.Reload(h.t, vm); h.m.Status.MachineStoppedAt == nil || strategyOf(vm) == kubevirtv1.RunStrategyHalted {
		h.t.Fatalf("the VM is %s, with the time %v", strategyOf(vm), h.m.Status.MachineStoppedAt)
	}
	h.step(h.steps.stopMachine, "Stopping")
	h.expect(vm, kubevirtv1.RunStrategyHalted)
}

// expect lets the controller settle a VM's run strategy, and then requires it.
func (h *handOver) expect(vm *kubevirtv1.VirtualMachine, want kubevirtv1.VirtualMachineRunStrategy) {
	h.t.Helper()
	_, err := strategyReconciler{h.steps}.Reconcile(h.t.Context(), reconcile.Request{NamespacedName: client.ObjectKeyFromObject(vm)})
	h.must(err)
	if h.Reload(h.t, vm); strategyOf(vm) != want {
		h.t.Fatalf("the VM %s is %s, want %s", vm.Name, strategyOf(vm), want)
	}
}

func (h *handOver) launch(vm *kubevirtv1.VirtualMachine) *kubevirtv1.VirtualMachineInstance {
	vmi := &kubevirtv1.VirtualMachineInstance{
		ObjectMeta: metav1.ObjectMeta{Namespace: vm.Namespace, Name: vm.Name},
		Status:     kubevirtv1.VirtualMachineInstanceStatus{Phase: kubevirtv1.Running},
	}
	h.must(h.Create(h.t.Context(), vmi))
	return vmi
}

func (h *handOver) farMachine() *kubevirtv1.VirtualMachine {
	return &kubevirtv1.VirtualMachine{ObjectMeta: metav1.ObjectMeta{Namespace: h.far, Name: h.m.Spec.VirtualMachine}}
}

// reserve makes a far volume, and returns what lets it take writes.
func (h *handOver) reserve(name, from string) (grant func()) {
	v := apitest.Volume(h.far, name, "1Gi", 1)
	v.Spec.MigratedFrom = &v1alpha1.MigrationOrigin{Site: from, ID: h.m.UID}
	h.must(h.Create(h.t.Context(), v))
	v.Status.Size = 1 << 30
	h.must(h.Create(h.t.Context(), newClaim(v)))
	h.EditStatus(h.t, v, func() {
		v.Status.Arrival = v1alpha1.ArrivalReceiving
		setConditions(v, &v.Status.Conditions, plan.Condition(v1alpha1.ConditionClaimed, true, "Claimed", ""))
	})
	return func() { h.EditStatus(h.t, v, func() { v.Status.Arrival = v1alpha1.ArrivalVerifying }) }
}

func (h *handOver) commit() {
	h.EditStatus(h.t, h.m, func() { h.m.Status.SwitchedAt = new(metav1.Now()) })
}

const needyMachine = `runStrategy: Always, instancetype: {name: large}, preference: {kind: virtualmachinepreferences, name: linux},
	dataVolumeTemplates: [{metadata: {name: scratch}, spec: {source: {blank: {}}}}],
	template: {spec: {priorityClassName: urgent,
		domain: {devices: {}, firmware: {kernelBoot: {container: {image: a, imagePullSecret: kernel}}}},
		accessCredentials: [{sshPublicKey: {source: {secret: {secretName: keys}}, propagationMethod: {noCloud: {}}}}],
		networks: [{name: a, pod: {}}, {name: b, multus: {networkName: lan}}, {name: c, multus: {networkName: default/wan}}],
		volumes: [` + rootDisk + `, {name: a, dataVolume: {name: scratch}}, {name: b, cloudInitNoCloud: {secretRef: {name: init}}},
			{name: c, configMap: {name: settings}}, {name: d, serviceAccount: {serviceAccountName: guest}},
			{name: e, secret: {secretName: spare, optional: true}}, {name: f, secret: {secretName: init}}]}}`

func testNeeds(h *handOver) {
	h.foreignClaim(h.namespace, "persistent-state-for-db")
	vm := h.migrate("db", needyMachine)
	h.launch(vm)
	ready := func(status metav1.ConditionStatus, reason string) {
		h.t.Helper()
		if c := meta.FindStatusCondition(h.m.Status.Conditions, v1alpha1.ConditionMachineReady); c == nil || c.Status != status || c.Reason != reason {
			h.t.Fatalf("got %v, want %s for the reason %s", c, status, reason)
		}
	}
	h.allow(false)
	h.step(h.steps.checkMachine, reasonMachinesNotAllowed)
	h.allow(true)
	const missing = "at site dr: create what the VM needs: PersistentVolumeClaim scratch (not a Godwit disk, so it is not moved), " +
		"PersistentVolumeClaim persistent-state-for-db (its TPM and EFI state, which is not on a Godwit volume), " +
		"Secret init, ConfigMap settings, ServiceAccount guest, Secret kernel, Secret keys, " +
		"NetworkAttachmentDefinition lan, NetworkAttachmentDefinition wan in the namespace default, " +
		"VirtualMachineClusterInstancetype large, VirtualMachinePreference linux, PriorityClass urgent"
	if got := h.step(h.steps.stopMachine, "NeedsMissing"); got != missing {
		h.t.Errorf("got %s", got)
	}
	h.expect(vm, kubevirtv1.RunStrategyAlways)
	for _, spec := range []v1alpha1.WANMigrationSpec{{HandOver: true, DryRun: true}, {}} {
		m := h.m.DeepCopy()
		m.Spec.HandOver, m.Spec.DryRun, m.Status.Conditions = spec.HandOver, spec.DryRun, nil
		if err := h.steps.checkMachine(h.t.Context(), m); err != nil || !meta.IsStatusConditionFalse(m.Status.Conditions, v1alpha1.ConditionMachineReady) {
			h.t.Errorf("%+v is to be told what is missing, and go on: %v, %v", spec, err, m.Status.Conditions)
		}
	}

	h.install(envtest.CRDInstallOptions{Paths: []string{"testdata/needed-kinds.yaml"}, ErrorIfPathMissing: true, MaxTime: time.Minute})
	h.foreignClaim(h.far, "scratch")
	h.foreignClaim(h.far, "persistent-state-for-db")
	for _, object := range []string{
		"v1 Secret init", "v1 Secret kernel", "v1 Secret keys", "v1 ConfigMap settings", "v1 ServiceAccount guest", "k8s.cni.cncf.io/v1 NetworkAttachmentDefinition lan",
		"instancetype.kubevirt.io/v1beta1 VirtualMachineClusterInstancetype large", "instancetype.kubevirt.io/v1beta1 VirtualMachinePreference linux",
	} {
		words := strings.Fields(object)
		h.apply(h.far, "{apiVersion: %s, kind: %s, metadata: {name: %s}}", words[0], words[1], words[2])
	}
	h.apply("default", "{apiVersion: k8s.cni.cncf.io/v1, kind: NetworkAttachmentDefinition, metadata: {name: wan}}")
	class := h.apply("", "{apiVersion: scheduling.k8s.io/v1, kind: PriorityClass, metadata: {name: urgent}, value: 1}")
	defer func() { h.must(h.Delete(h.t.Context(), class)) }()
	h.step(h.steps.checkMachine, "")
	ready(metav1.ConditionTrue, "Checked")
	if h.exists(h.farMachine()) {
		h.t.Error("a trial has left a VM")
	}

	other := h.apply(h.far, machineHead+"metadata: {name: other}, spec: {%s}}", strings.ReplaceAll(onRoot, "claimName: root", "claimName: scratch"))
	h.step(h.steps.checkMachine, "InUse")
	h.must(h.Delete(h.t.Context(), other))
	h.apply(h.far, machineHead+"metadata: {name: db}, spec: {%s}}", onRoot)
	h.foreignClaim(h.far, "root")
	if got := h.step(h.steps.checkMachine, "NameTaken"); !strings.Contains(got, "another VM is named db") || !strings.Contains(got, "another claim is named root") {
		h.t.Errorf("got %s", got)
	}
	ready(metav1.ConditionFalse, "NameTaken")
}

func testHandedOver(h *handOver) {
	h.create("persistent-state-for-db-x1", "1Gi", 1)
	h.foreignClaim(h.namespace, "persistent-state-for-db-x1")
	state := &corev1.PersistentVolumeClaim{ObjectMeta: h.named("persistent-state-for-db-x1")}
	h.Edit(h.t, state, func() { state.Labels = map[string]string{stateLabel: "db"} })
	const template = `template: {spec: {domain: {devices: {interfaces: [{name: a, macAddress: "02:00:00:00:00:01"}]}}, volumes: [%s]}}`
	vm := h.migrate("db", "runStrategy: RerunOnFailure, dataVolumeTemplates: [{metadata: {name: root}, spec: {source: {blank: {}}}}], "+
		fmt.Sprintf(template, "{name: root, dataVolume: {name: root}}"))
	vmi, root := h.launch(vm), apitest.Volume(h.namespace, "root", "1Gi", 1)
	attach := func(attachments ...v1alpha1.Attachment) {
		h.EditStatus(h.t, root, func() { root.Status.Attachments, root.Status.Revision = attachments, root.Status.Revision+1 })
	}
	attach(v1alpha1.Attachment{Grant: 1, Node: "a", AccessMode: v1alpha1.ReadWriteMany})
	grantRoot, grantState := h.reserve("root", "hq"), h.reserve("persistent-state-for-db", "hq")
	leftover := &corev1.PersistentVolumeClaim{ObjectMeta: metav1.ObjectMeta{Namespace: h.far, Name: "leftover"}}
	h.foreignClaim(h.far, leftover.Name)
	h.Edit(h.t, leftover, func() { leftover.Labels = map[string]string{stateLabel: "db"} })
	h.step(h.steps.stopMachine, "NameTaken")
	h.must(h.Delete(h.t.Context(), leftover))

	h.halt(vm)
	h.must(h.Delete(h.t.Context(), vmi))
	if got := h.step(h.steps.stopMachine, "Stopping"); !strings.Contains(got, "attached") {
		h.t.Errorf("got %s", got)
	}
	attach()
	h.step(h.steps.stopMachine, "")

	stale := h.m.DeepCopy()
	h.commit()
	if err := h.steps.restartMachine(h.t.Context(), stale); !errors.Is(err, errStale) {
		h.t.Errorf("a controller that has not seen the switch got %v", err)
	}
	h.step(h.steps.restartMachine, "")
	h.expect(vm, kubevirtv1.RunStrategyHalted)
	grantRoot()
	h.step(h.steps.startMachine, "Starting")
	grantState()

	// Someone applies the VM's manifest again.
	h.Edit(h.t, vm, func() { setStrategy(vm, kubevirtv1.RunStrategyAlways) })
	vmi = h.launch(vm)
	h.step(h.steps.startMachine, "Stopping")
	h.expect(vm, kubevirtv1.RunStrategyHalted)
	arrived := h.farMachine()
	if h.exists(arrived) {
		h.t.Fatal("the VM was created too early")
	}
	h.must(errors.Join(h.Delete(h.t.Context(), vmi), h.Delete(h.t.Context(), vm)))
	h.step(h.steps.startMachine, "")

	h.expect(arrived, kubevirtv1.RunStrategyAlways)
	h.launch(arrived)
	h.expect(arrived, kubevirtv1.RunStrategyRerunOnFailure)
	var want kubevirtv1.VirtualMachineSpec
	h.must(yaml.Unmarshal(fmt.Appendf(nil, "{runStrategy: RerunOnFailure, "+template+"}", rootDisk), &want))
	if !reflect.DeepEqual(arrived.Spec, want) || arrived.Labels["app"] != "db" || len(arrived.Annotations) > 0 {
		h.t.Errorf("got %+v", arrived)
	}
	h.must(h.Delete(h.t.Context(), arrived))
	if h.step(h.steps.startMachine, ""); h.exists(arrived) {
		h.t.Error("the VM was handed over twice")
	}
}

func testRestarted(h *handOver) {
	for name, strategy := range map[string]string{"manual": "runStrategy: Manual", "once": "runStrategy: Once", "older": "running: true"} {
		vm := h.migrate(name, strategy+", "+onRoot)
		h.Reload(h.t, vm)
		original, vmi := vm.DeepCopy(), h.launch(vm)
		h.step(h.steps.restartMachine, "")
		h.halt(vm)
		h.Edit(h.t, vmi, func() { vmi.Finalizers = []string{"example.com/shutdown"} })
		h.must(h.Delete(h.t.Context(), vmi))
		finish := sync.OnceFunc(func() { h.Edit(h.t, vmi, func() { vmi.Finalizers = nil }) })
		switch name {
		case "once":
			finish()
			h.allow(false)
			h.step(h.steps.stopMachine, reasonMachinesNotAllowed+"!")
			h.allow(true)
		case "older":
			finish()
			stranger := h.config
			stranger.Address = h.closedPort()
			h.publish(stranger)
			h.step(h.steps.stopMachine, site.ReasonUnreachable)
			h.must(checkStoppedTime(h.m))
			h.m.Status.MachineStoppedAt.Time = time.Now().Add(-stoppedPatience - time.Minute)
			h.step(func(ctx context.Context, m *v1alpha1.WANMigration) error {
				_, err := (&move{m: m}).converge(ctx)
				return err
			}, "TimedOut!")
			h.publish(h.config)
		}
		h.step(h.steps.restartMachine, "")
		h.expect(vm, kubevirtv1.RunStrategyAlways)
		finish()
		h.launch(vm)
		h.expect(vm, strategyOf(original))
		if !reflect.DeepEqual(vm.Spec, original.Spec) || len(vm.Annotations) > 0 || h.exists(h.farMachine()) {
			h.t.Errorf("%s became %+v", name, vm)
		}
	}
}

// closedPort hangs up on every caller.
func (h *handOver) closedPort() string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	h.must(err)
	h.t.Cleanup(func() { listener.Close() })
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			conn.Close()
		}
	}()
	return listener.Addr().String()
}

func testArrivesStopped(h *handOver) {
	vm := h.migrate("db", "runStrategy: RerunOnFailure, "+onRoot)
	h.reserve("root", "hq")()
	h.step(h.steps.stopMachine, "")
	h.commit()
	h.allow(false)
	h.step(h.steps.startMachine, reasonMachinesNotAllowed)
	deleted := h.m.DeepCopy()
	deleted.DeletionTimestamp = new(metav1.Now())
	h.must(h.steps.startMachine(h.t.Context(), deleted))
	h.allow(true)
	h.step(h.steps.startMachine, "")
	h.expect(vm, kubevirtv1.RunStrategyRerunOnFailure)
	h.expect(h.farMachine(), kubevirtv1.RunStrategyHalted)
}

func testCannotLeave(h *handOver) {
	vm := h.migrate("db", "runStrategy: Always, "+onRoot)
	root := apitest.Volume(h.namespace, "root", "1Gi", 1)
	h.EditStatus(h.t, root, func() { root.Status.VirtualMachines = []string{"db", "twin"} })
	h.step(h.steps.stopMachine, "InUse")
	h.expect(vm, kubevirtv1.RunStrategyAlways)

	h.EditStatus(h.t, root, func() { root.Status.VirtualMachines = nil })
	h.apply(h.namespace, "{apiVersion: v1, kind: ServiceAccount, metadata: {name: default}}")
	for _, pod := range [][]any{{"a-launcher", "VirtualMachineInstance", "db"}, {"a-plug", "Pod", "a-launcher"}, {"backup", "Job", "db"}} {
		h.apply(h.namespace, `{apiVersion: v1, kind: Pod, metadata: {name: %s, ownerReferences: [{apiVersion: v1, kind: %s, name: %s, uid: a, controller: true}]},
			spec: {containers: [{name: a, image: a}], volumes: [`+rootDisk+"]}}", pod...)
	}
	if got := h.step(h.steps.stopMachine, "InUse"); !strings.Contains(got, "pod backup") {
		h.t.Errorf("got %s", got)
	}

	h.create("v", "1Gi", 1)
	vmi := h.instance("db", "a", claimDisk())
	h.step(h.steps.stopMachine, "DisksChanged!")
	disksOnly := h.m.DeepCopy()
	disksOnly.Spec.HandOver = false
	if err := h.steps.stopMachine(h.t.Context(), disksOnly); call.Reason(err) != "DisksChanged" {
		h.t.Errorf("without a hand-over: %v", err)
	}
	h.Edit(h.t, vm, func() {
		vm.OwnerReferences = []metav1.OwnerReference{{APIVersion: "v1", Kind: "Pool", Name: "pool", UID: "1", Controller: new(true)}}
	})
	h.step(h.steps.stopMachine, "MachineOwned!")
	h.expect(vm, kubevirtv1.RunStrategyAlways)
	h.must(h.Delete(h.t.Context(), vm))
	h.step(h.steps.stopMachine, "MachineNotFound!")
	h.Edit(h.t, vmi, func() {
		source := &kubevirtv1.VirtualMachineInstanceMigrationSourceState{}
		target := &kubevirtv1.VirtualMachineInstanceMigrationTargetState{}
		target.SyncAddress = new("dr.example.com:9185")
		vmi.Status.MigrationState = &kubevirtv1.VirtualMachineInstanceMigrationState{SourceState: source, TargetState: target}
	})
	h.step(h.steps.checkMachine, "CrossClusterMigration!")
}

func testOfferLimits(h *handOver) {
	h.migrate("db", onRoot)
	h.reserve("root", "hq")()
	h.reserve("theirs", "elsewhere")()
	offer := func(metadata, spec string, change func(*machineOffer)) error {
		definition, err := yaml.YAMLToJSON(fmt.Appendf(nil, "{apiVersion: v1, kind: Pod, metadata: {%s}, spec: {%s}, status: {ready: true}}", metadata, spec))
		h.must(err)
		o := machineOffer{Version: 1, Namespace: h.namespace, Migration: h.m.UID, Claims: []string{"root"}, Definition: string(definition), RunStrategy: "Halted", Create: true}
		if change != nil {
			change(&o)
		}
		return h.offer(o)
	}
	with := func(fields string) string { return strings.Replace(onRoot, "volumes: [", fields, 1) }
	for what, test := range map[string]struct {
		spec   string
		change func(*machineOffer)
		want   string
	}{
		"another namespace":      {onRoot, func(o *machineOffer) { o.Namespace = "default" }, site.ReasonNamespaceNotAllowed},
		"no disk":                {onRoot, func(o *machineOffer) { o.Claims = nil }, "InvalidMachine"},
		"a disk that never came": {onRoot, func(o *machineOffer) { o.Claims = []string{"root", "absent"} }, "VolumeNotFound"},
		"another site's disk":    {onRoot, func(o *machineOffer) { o.Claims = []string{"root", "theirs"} }, "NameTaken"},
		"another migration":      {onRoot, func(o *machineOffer) { o.Migration = h.remote.UID }, "NameTaken"},
		"a receiver":             {onRoot, func(o *machineOffer) { o.RunStrategy, o.Running = "WaitAsReceiver", true }, "InvalidMachine"},
		"a node's file":          {with("volumes: [{name: a, hostDisk: {path: /disk.img, type: Disk}}, "), nil, "MachineRefused"},
		"a neighbour's network":  {with("networks: [{name: a, multus: {networkName: other/lan}}], volumes: ["), nil, "MachineRefused"},
		"an annotated network":   {strings.Replace(onRoot, "{", "{metadata: {annotations: {k8s.v1.cni.cncf.io/networks: other/lan}}, ", 1), nil, "MachineRefused"},
		"a newer KubeVirt's":     {with("novelty: true, volumes: ["), nil, "MachineRefused"},
		"too many disks":         {with("volumes: [" + strings.Repeat("{name: a}, ", needsMax)), nil, "InvalidMachine"},
	} {
		if err := offer("name: db", test.spec, test.change); call.Reason(err) != test.want || h.exists(h.farMachine()) {
			h.t.Fatalf("%s: got %s, want %s: %v", what, call.Reason(err), test.want, err)
		}
	}

	h.must(offer("name: db, namespace: default, finalizers: [example.com/a], ownerReferences: [{apiVersion: v1, kind: Pod, name: a, uid: b}], annotations: {"+stoppedForAnnotation+": a}",
		"dataVolumeTemplates: [{metadata: {name: copy}, spec: {source: {pvc: {namespace: other, name: a}}}}], "+onRoot, nil))
	vm := h.farMachine()
	if h.Reload(h.t, vm); len(vm.Finalizers)+len(vm.OwnerReferences)+len(vm.Annotations)+len(vm.Spec.DataVolumeTemplates) > 0 || vm.Status.Ready {
		h.t.Errorf("got %+v", vm)
	}
	h.must(offer("name: db", with("hostname: changed, volumes: ["), nil))
	if err := offer("name: second", onRoot, nil); call.Reason(err) != "InvalidMachine" {
		h.t.Errorf("a second VM: %v", err)
	}
	if version := vm.ResourceVersion; !h.exists(vm) || vm.ResourceVersion != version {
		h.t.Errorf("the VM was changed to %+v", vm)
	}
}

func offerFixture(t testing.TB) []byte {
	text, err := os.ReadFile("testdata/machine-offer-v1.json")
	apitest.Must(t, err)
	return bytes.TrimSpace(text)
}

func TestMachineOfferFixture(t *testing.T) {
	var offer machineOffer
	apitest.Must(t, json.Unmarshal(offerFixture(t), &offer))
	_, vm, err := offeredMachine(offer)
	apitest.Must(t, err)
	if again, _ := json.Marshal(offer); !bytes.Equal(again, offerFixture(t)) || vm.Name != "db" || vm.Annotations[strategyAnnotation] != "Manual" {
		t.Errorf("got %s, which makes %+v", again, vm)
	}
}

func FuzzOfferedMachine(f *testing.F) {
	f.Add(offerFixture(f))
	f.Fuzz(func(t *testing.T, text []byte) {
		var offer machineOffer
		if json.Unmarshal(text, &offer) != nil {
			return
		}
		object, vm, err := offeredMachine(offer)
		if err != nil {
			return
		}
		if object.GetKind() != "VirtualMachine" || vm.Namespace != offer.Namespace || len(vm.Spec.DataVolumeTemplates)+len(vm.OwnerReferences) > 0 {
			t.Errorf("%s became %v", text, object)
		}
		for _, n := range needsOf(vm) {
			if n.kind != kubeapi.NetworkKind && n.namespace != "" && n.namespace != offer.Namespace {
				t.Errorf("%s needs %v", text, n)
			}
		}
	})
}

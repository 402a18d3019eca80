package workflows

import (
	"errors"
	"fmt"
	"strings"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	kubevirtv1 "kubevirt.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/sandbox"
)

const withAgent = `{phase: Running, conditions: [{type: AgentConnected, status: "True"}]}`

func machineSpec(claims ...string) string {
	var volumes []string
	for _, claim := range claims {
		volumes = append(volumes, fmt.Sprintf("{name: %[1]s, persistentVolumeClaim: {claimName: %[1]s}}", claim))
	}
	return "{domain: {devices: {}}, volumes: [" + strings.Join(volumes, ", ") + "]}"
}

func (c *cluster) machine(name string, claims ...string) {
	c.t.Helper()
	c.create("{apiVersion: kubevirt.io/v1, kind: VirtualMachine, metadata: {name: %s}, spec: {runStrategy: Always, template: {spec: %s}}}", name, machineSpec(claims...))
}

func (c *cluster) instance(name, status string, claims ...string) *unstructured.Unstructured {
	c.t.Helper()
	return c.create("{apiVersion: kubevirt.io/v1, kind: VirtualMachineInstance, metadata: {name: %s}, spec: %s, status: %s}", name, machineSpec(claims...), status)
}

func (c *cluster) guest(name string, disks ...string) *guest {
	g := &guest{disks: disks}
	c.guests.Store(name, g)
	return g
}

func (c *cluster) awaitThawed(g *guest, freezesBefore int) {
	c.t.Helper()
	c.Eventually(func() error {
		if frozen, freezes := g.state(); frozen || freezes == freezesBefore {
			return fmt.Errorf("after %d freezes, frozen is %t", freezes, frozen)
		}
		return nil
	})
}

func (c *cluster) storedMachine(name string) *unstructured.Unstructured {
	c.t.Helper()
	vm := &unstructured.Unstructured{}
	vm.SetGroupVersionKind(kubevirtv1.VirtualMachineGroupVersionKind)
	c.Must(c.Client().Get(c.Ctx, key(name), vm))
	return vm
}

// bind makes a claim, and a PersistentVolume of a driver for it.
func (c *cluster) bind(claim, driver, handle string) {
	c.t.Helper()
	const size = "volumeMode: Block, accessModes: [ReadWriteOnce]"
	c.create("{apiVersion: v1, kind: PersistentVolume, metadata: {name: %[1]s}, spec: {%s, capacity: {storage: 2Mi}, claimRef: {namespace: default, name: %[1]s}, csi: {driver: %[3]s, volumeHandle: %[4]s}}}", claim, size, driver, handle)
	c.create("{apiVersion: v1, kind: PersistentVolumeClaim, metadata: {name: %[1]s}, spec: {%s, resources: {requests: {storage: 2Mi}}, volumeName: %[1]s}}", claim, size)
}

// provision binds a volume as the provisioner does it, under a name that is not its claim's.
func (c *cluster) provision(name, claim string, replicas int32) {
	c.t.Helper()
	v := sandbox.NewVolume(name, 2*mib, replicas)
	v.Annotations = map[string]string{v1alpha1.ProvisionedAnnotation: name}
	c.bind(claim, v1alpha1.DriverName, c.Create(v).Status.VolumeID)
}

func testWholeMachine(c *cluster) {
	c.provision("pvc-1", "root", 3)
	c.bind("foreign", "example.com", "a")
	c.volumes("plugged", "persistent-state-for-db")
	c.machine("db", "root", "foreign")
	c.instance("db", withAgent, "root", "foreign", "plugged")
	g := c.guest("db", "pvc-1", "plugged", "persistent-state-for-db")

	cp := c.checkpoint("db", "{virtualMachine: db}")
	c.equal("the consistency", text(cp, "status", "consistency"), "Application")
	c.awaitThawed(g, 0)
	c.await(c.apply("VolumeRestore", "db", "{checkpoint: db, prefix: x-}"), v1alpha1.ConditionCompleted, metav1.ConditionTrue, "")
	for _, name := range []string{"x-root", "x-plugged", "persistent-state-for-x-db"} {
		c.expect(name, "frozen")
	}
	c.expect("pvc-1", "thawed")
	spec := c.Get("x-root").Spec
	c.equal("the restored volume", fmt.Sprint(spec.Size.String(), " ", spec.Replicas, " ", spec.Claim.AccessMode), "2Mi 3 ReadWriteOnce")
	vm := c.storedMachine("x-db")
	c.equal("the run strategy", text(vm, "spec", "runStrategy"), "Halted")
	c.equal("the list of disks", text(vm, "spec", "template", "spec", "volumes"),
		"[map[name:root persistentVolumeClaim:map[claimName:x-root]] map[name:foreign persistentVolumeClaim:map[claimName:x-foreign]]]")
}

func testConsistency(c *cluster) {
	c.volumes("any")
	c.machine("stopped", "any")
	c.instance("agentless", "{phase: Running}", "any")
	c.instance("paused", strings.Replace(withAgent, "[", `[{type: Paused, status: "True"}, `, 1), "any")
	c.instance("refusing", withAgent, "any")
	g := c.guest("refusing", "any")
	g.duringNextFreeze(func() error { return errors.New("a hook failed") })
	for name, want := range map[string]string{"stopped": "Application", "agentless": "Crash", "paused": "Crash", "refusing": "Crash"} {
		c.equal("the consistency of "+name, text(c.checkpoint(name, "{virtualMachine: "+name+"}"), "status", "consistency"), want)
	}
	c.awaitThawed(g, 0)

	// A bare instance comes back as a VM.
	c.await(c.apply("VolumeRestore", "agentless", "{checkpoint: agentless, prefix: y-}"), v1alpha1.ConditionCompleted, metav1.ConditionTrue, "")
	c.equal("the list of disks", text(c.storedMachine("y-agentless"), "spec", "template", "spec", "volumes"), "[map[name:any persistentVolumeClaim:map[claimName:y-any]]]")

	c.machine("diskless", "missing")
	for name, reason := range map[string]string{"diskless": "NoDisks", "absent": "MachineNotFound"} {
		c.await(c.apply("VolumeCheckpoint", name, "{virtualMachine: "+name+"}"), v1alpha1.ConditionTaken, metav1.ConditionFalse, reason)
	}
}

func testAlwaysThawed(c *cluster) {
	c.volumes("busy")
	c.instance("busy", withAgent, "busy")
	g := c.guest("busy", "busy")
	// interrupt takes a checkpoint, and returns once the fault has struck in the middle of its freeze.
	interrupt := func(name string, fault func() error) (cp *unstructured.Unstructured, freezesBefore int) {
		struck := make(chan error, 1)
		_, freezesBefore = g.state()
		g.duringNextFreeze(func() error { struck <- fault(); return nil })
		cp = c.apply("VolumeCheckpoint", name, "{virtualMachine: busy}")
		select {
		case err := <-struck:
			c.Must(err)
		case <-c.Ctx.Done():
			c.t.Fatal("the guest was never frozen")
		}
		return cp, freezesBefore
	}
	deletion := func(name string) error {
		return c.Client().Delete(c.Ctx, &v1alpha1.VolumeCheckpoint{ObjectMeta: metav1.ObjectMeta{Namespace: metav1.NamespaceDefault, Name: name}})
	}
	requireFrozenState := func(cp *unstructured.Unstructured) {
		c.await(cp, v1alpha1.ConditionReady, metav1.ConditionTrue, "")
		c.equal("the consistency", text(cp, "status", "consistency"), "Application")
		restore := c.apply("VolumeRestore", cp.GetName(), fmt.Sprintf("{checkpoint: %[1]s, prefix: %[1]s-}", cp.GetName()))
		c.await(restore, v1alpha1.ConditionCompleted, metav1.ConditionTrue, "")
		c.expect(cp.GetName()+"-busy", "frozen")
	}

	// The pause gives a second checkpoint every chance to cut in.
	g.duringNextFreeze(func() error { time.Sleep(time.Second); return nil })
	slow, rival := c.apply("VolumeCheckpoint", "slow", "{virtualMachine: busy}"), c.apply("VolumeCheckpoint", "rival", "{virtualMachine: busy}")
	requireFrozenState(slow)
	requireFrozenState(rival)

	cp, freezes := interrupt("restarted", func() error { return c.Sandbox.Kill(sandbox.Controller) })
	c.Start(sandbox.Controller)
	requireFrozenState(cp)
	c.awaitThawed(g, freezes)

	cp, freezes = interrupt("deleted", func() error { return errors.Join(deletion("deleted"), c.Sandbox.Kill(sandbox.Controller)) })
	c.Start(sandbox.Controller)
	c.awaitThawed(g, freezes)
	c.Eventually(func() error {
		if err := c.Client().Get(c.Ctx, key("deleted"), cp); err != nil {
			return client.IgnoreNotFound(err)
		}
		return errors.New("the deleted checkpoint is still there")
	})

	// The guest cannot write as it thaws, since its disk is down.
	_, freezes = interrupt("uncut", func() error { g.disks = nil; return c.Sandbox.Kill(c.Nodes()...) })
	c.awaitThawed(g, freezes)
	c.Must(deletion("uncut"))
}

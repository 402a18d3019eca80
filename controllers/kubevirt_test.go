package controllers

import (
	"context"
	"errors"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/util/yaml"
	kubevirtv1 "kubevirt.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/envtest"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi/apitest"
	"github.com/godwit-storage/godwit/internal/testenv"
)

// kubeVirtCRDs generates the CRDs of KubeVirt and CDI from the API modules in go.mod.
func kubeVirtCRDs(t *testing.T) envtest.CRDInstallOptions {
	const generator = "../bin/controller-gen"
	if _, err := os.Stat(generator); err != nil {
		testenv.Missing(t, "needs controller-gen: run make bin/controller-gen")
	}
	dir := t.TempDir()
	output, err := exec.CommandContext(t.Context(), generator, "crd:allowDangerousTypes=true,generateEmbeddedObjectMeta=true,maxDescLen=0",
		"paths=kubevirt.io/api/core/v1", "paths=kubevirt.io/containerized-data-importer-api/pkg/apis/core/v1beta1", "output:crd:dir="+dir).CombinedOutput()
	if err != nil {
		t.Fatalf("generate CRDs: %v: %s", err, output)
	}
	options := envtest.CRDInstallOptions{ErrorIfPathMissing: true, MaxTime: time.Minute}
	for _, name := range []string{"kubevirt.io_virtualmachines", "kubevirt.io_virtualmachineinstances", "cdi.kubevirt.io_datavolumes", "cdi.kubevirt.io_storageprofiles"} {
		options.Paths = append(options.Paths, filepath.Join(dir, name+".yaml"))
	}
	return options
}

// install applies CRDs until the test ends or uninstall is called.
func (c *cluster) install(options envtest.CRDInstallOptions) (uninstall func()) {
	crds, err := envtest.InstallCRDs(c.Config, options)
	c.must(err)
	admin, err := client.New(c.Config, client.Options{})
	c.must(err)
	uninstall = func() {
		for _, crd := range crds {
			apitest.Eventually(c.t, crd.Name+" to go", func() bool { return apierrors.IsNotFound(admin.Delete(context.Background(), crd)) })
		}
	}
	c.t.Cleanup(uninstall)
	return uninstall
}

// claimDisk names the claim of the volume v.
func claimDisk() kubevirtv1.VolumeSource {
	return kubevirtv1.VolumeSource{PersistentVolumeClaim: &kubevirtv1.PersistentVolumeClaimVolumeSource{
		PersistentVolumeClaimVolumeSource: corev1.PersistentVolumeClaimVolumeSource{ClaimName: "v"},
	}}
}

func (c *cluster) instance(name, node string, disk kubevirtv1.VolumeSource) *kubevirtv1.VirtualMachineInstance {
	c.t.Helper()
	vmi := &kubevirtv1.VirtualMachineInstance{
		ObjectMeta: c.named(name),
		Spec:       kubevirtv1.VirtualMachineInstanceSpec{Volumes: []kubevirtv1.Volume{{Name: "disk", VolumeSource: disk}}},
		Status:     kubevirtv1.VirtualMachineInstanceStatus{Phase: kubevirtv1.Running, NodeName: node},
	}
	c.must(c.Create(c.t.Context(), vmi))
	return vmi
}

func (c *cluster) awaitMachines(v *v1alpha1.ReplicatedVolume, names, preferred string) {
	c.t.Helper()
	c.await(v, "have the VMs "+names+" and prefer "+preferred, func() bool {
		return slices.Equal(v.Status.VirtualMachines, strings.Fields(names)) && v.Status.PreferredPrimary == preferred
	})
}

func TestKubeVirt(t *testing.T) {
	c := newCluster(t, "a", "b", "c")
	crds := kubeVirtCRDs(t)
	stop := c.run()
	v := c.serving("a", "b")
	uninstall := c.install(crds)
	in := func(t *testing.T) *cluster {
		sub := *c
		sub.t = t
		return &sub
	}
	t.Run("samples", func(t *testing.T) { testSamples(in(t)) })
	t.Run("following", func(t *testing.T) { testFollowing(in(t), v) })
	t.Run("provisioned", func(t *testing.T) { testProvisionedDisk(in(t)) })
	t.Run("restored", func(t *testing.T) { testRestoredMachines(in(t)) })
	t.Run("profiles", func(t *testing.T) { testProfiles(in(t)) })

	uninstall()
	c.awaitMachines(v, "", "")
	c.install(crds)
	c.instance("again", "a", claimDisk())
	c.awaitMachines(v, "again", "a")

	stop()
	testHandOver(c)
}

func testSamples(c *cluster) {
	admin, err := client.New(c.Config, client.Options{})
	c.must(err)
	validate := func(object *unstructured.Unstructured) error {
		return admin.Create(c.t.Context(), object.DeepCopy(), client.DryRunAll, client.FieldValidation(metav1.FieldValidationStrict))
	}
	paths, err := filepath.Glob("../config/samples/*.yaml")
	c.must(err)
	kinds := map[string]bool{}
	for _, path := range paths {
		text, err := os.ReadFile(path)
		c.must(err)
		for decoder := yaml.NewYAMLToJSONDecoder(strings.NewReader(string(text))); ; {
			object := &unstructured.Unstructured{}
			err := decoder.Decode(object)
			if errors.Is(err, io.EOF) {
				break
			}
			c.must(err)
			object.SetNamespace(c.namespace)
			if err := validate(object); err != nil {
				c.t.Errorf("%s: %v", path, err)
			}
			c.must(unstructured.SetNestedField(object.Object, true, "spec", "misspelt"))
			if validate(object) == nil {
				c.t.Errorf("%s: the server accepts a %s with an unknown field", path, object.GetKind())
			}
			kinds[object.GetKind()] = true
		}
	}
	if !kinds["VirtualMachine"] || !kinds["DataVolume"] {
		c.t.Errorf("the samples have only %v", kinds)
	}
}

func testFollowing(c *cluster, v *v1alpha1.ReplicatedVolume) {
	t := c.t
	c.must(c.Create(t.Context(), &kubevirtv1.VirtualMachine{ObjectMeta: c.named("vm"), Spec: kubevirtv1.VirtualMachineSpec{
		Template: &kubevirtv1.VirtualMachineInstanceTemplateSpec{Spec: kubevirtv1.VirtualMachineInstanceSpec{
			Volumes: []kubevirtv1.Volume{{Name: "disk", VolumeSource: claimDisk()}},
		}},
	}}))
	c.awaitMachines(v, "vm", "")
	vmi := c.instance("vm", "b", claimDisk())
	c.awaitMachines(v, "vm", "b")

	c.Edit(t, vmi, func() {
		vmi.Status.NodeName, vmi.Status.MigrationState = "c", &kubevirtv1.VirtualMachineInstanceMigrationState{SourceNode: "b", TargetNode: "c"}
	})
	other := c.instance("other", "b", claimDisk())
	c.awaitMachines(v, "other vm", "b")
	c.Edit(t, vmi, func() { vmi.Status.MigrationState.Completed = true })
	c.awaitMachines(v, "other vm", "")
	c.must(c.Delete(t.Context(), other))
	c.awaitMachines(v, "vm", "c")
	c.awaitLayout(v, "a b")

	c.Edit(t, v, func() { v.Spec.FollowVM = v1alpha1.FollowNone })
	c.awaitMachines(v, "vm", "")
	c.Edit(t, v, func() { v.Spec.FollowVM = v1alpha1.FollowReplica })
	c.awaitLayout(v, "a b c")
	c.swap(v, "c", "a", "b")
	c.await(v, "retire another copy", func() bool {
		return slices.ContainsFunc(v.Status.Replicas, func(r v1alpha1.Replica) bool { return r.Leaving && r.Node != "c" })
	})

	c.Edit(t, vmi, func() { vmi.Status.Phase = kubevirtv1.Succeeded })
	c.awaitMachines(v, "vm", "")
}

func testProvisionedDisk(c *cluster) {
	v, claim := c.provision("data")
	vmi := c.instance("plugged", "a", kubevirtv1.VolumeSource{DataVolume: &kubevirtv1.DataVolumeSource{Name: "data", Hotpluggable: true}})
	c.awaitMachines(v, "plugged", "a")
	c.must(c.Delete(c.t.Context(), claim))
	c.must(c.Delete(c.t.Context(), v))
	c.awaitBlocked(v, "VM plugged")
	c.must(c.Delete(c.t.Context(), vmi))
	c.awaitGone(v)
}

func testProfiles(c *cluster) {
	create := func(name, provisioner string, spec map[string]any) *unstructured.Unstructured {
		c.must(c.Create(c.t.Context(), &storagev1.StorageClass{ObjectMeta: metav1.ObjectMeta{Name: c.namespace + name}, Provisioner: provisioner}))
		profile := storageProfile()
		profile.SetName(c.namespace + name)
		profile.Object["spec"] = spec
		c.must(c.Create(c.t.Context(), profile))
		return profile
	}
	field := func(profile *unstructured.Unstructured, name string) any {
		value, _, _ := unstructured.NestedFieldNoCopy(profile.Object, "spec", name)
		return value
	}
	foreign := create("foreign", "example.com/other", map[string]any{})
	ownSets := []any{map[string]any{"accessModes": []any{"ReadWriteOnce"}, "volumeMode": "Filesystem"}}
	edited := create("edited", v1alpha1.DriverName, map[string]any{"claimPropertySets": ownSets})
	empty := create("empty", v1alpha1.DriverName, map[string]any{})
	for _, profile := range []*unstructured.Unstructured{edited, empty} {
		c.await(profile, "be filled", func() bool { return field(profile, "cloneStrategy") == "csi-clone" })
	}
	sets, _ := field(empty, "claimPropertySets").([]any)
	if len(sets) != 3 || !reflect.DeepEqual(sets[0], map[string]any{"accessModes": []any{"ReadWriteMany"}, "volumeMode": "Block"}) {
		c.t.Errorf("filled in %v", sets)
	}
	if c.Reload(c.t, foreign); field(foreign, "cloneStrategy") != nil || !reflect.DeepEqual(field(edited, "claimPropertySets"), ownSets) {
		c.t.Error("changed another driver's profile, or an administrator's setting")
	}
}

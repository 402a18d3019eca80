package controllers

import (
	"reflect"
	"testing"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/yaml"
)

const originalMachine = `
apiVersion: kubevirt.io/v1
kind: VirtualMachine
metadata: {name: db, labels: {app: db, tier: gold}}
spec:
  running: true
  instancetype: {name: large, revisionName: db-large-1}
  dataVolumeTemplates:
    - {metadata: {name: root}, spec: {source: {blank: {}}}}
    - {metadata: {name: scratch}, spec: {source: {blank: {}}}}
  template:
    metadata: {labels: {kubevirt.io/domain: db}}
    spec:
      hostname: db
      domain:
        firmware: {uuid: 5d307ca9-b3ef-428c-8861-06e72d69f223, serial: s1}
        devices: {interfaces: [{name: default, macAddress: "02:00:00:00:00:01"}]}
      volumes:
        - {name: a, dataVolume: {name: root, hotpluggable: true}}
        - {name: b, dataVolume: {name: scratch}}
        - {name: c, persistentVolumeClaim: {claimName: foreign}}
`

var restoredMachines = map[string]string{"": `
apiVersion: kubevirt.io/v1
kind: VirtualMachine
metadata: {name: db, labels: {app: db, tier: gold}}
spec:
  runStrategy: Halted
  instancetype: {name: large}
  dataVolumeTemplates: [{metadata: {name: scratch}, spec: {source: {blank: {}}}}]
  template:
    metadata: {labels: {kubevirt.io/domain: db}}
    spec:
      hostname: db
      domain:
        firmware: {uuid: 5d307ca9-b3ef-428c-8861-06e72d69f223, serial: s1}
        devices: {interfaces: [{name: default, macAddress: "02:00:00:00:00:01"}]}
      volumes:
        - {name: a, persistentVolumeClaim: {claimName: root, hotpluggable: true}}
        - {name: b, dataVolume: {name: scratch}}
        - {name: c, persistentVolumeClaim: {claimName: foreign}}
`, "x-": `
apiVersion: kubevirt.io/v1
kind: VirtualMachine
metadata: {name: x-db, labels: {app: x-db, tier: gold}}
spec:
  runStrategy: Halted
  instancetype: {name: large}
  dataVolumeTemplates: [{metadata: {name: x-scratch}, spec: {source: {blank: {}}}}]
  template:
    metadata: {labels: {kubevirt.io/domain: x-db}}
    spec:
      domain: {firmware: {}, devices: {interfaces: [{name: default}]}}
      volumes:
        - {name: a, persistentVolumeClaim: {claimName: x-root, hotpluggable: true}}
        - {name: b, dataVolume: {name: x-scratch}}
        - {name: c, persistentVolumeClaim: {claimName: x-foreign}}
`}

// testRestoredMachines needs KubeVirt's CRDs, which judge the result.
func testRestoredMachines(c *cluster) {
	parse := func(text string) *unstructured.Unstructured {
		object := &unstructured.Unstructured{}
		c.must(yaml.Unmarshal([]byte(text), object))
		return object
	}
	machine, err := describeMachine(parse(originalMachine), nil)
	c.must(err)
	for prefix, want := range restoredMachines {
		vm, err := restoredMachine(machine, []string{"root"}, prefix)
		c.must(err)
		if !reflect.DeepEqual(vm, parse(want)) {
			got, _ := yaml.Marshal(vm)
			c.t.Errorf("with the prefix %q:\n%s", prefix, got)
		}
		vm.SetNamespace(c.namespace)
		c.must(c.Create(c.t.Context(), vm, client.DryRunAll, client.FieldValidation(metav1.FieldValidationStrict)))
	}
}

func FuzzRestoredMachine(f *testing.F) {
	machine, err := yaml.YAMLToJSON([]byte(originalMachine))
	if err != nil {
		f.Fatal(err)
	}
	f.Add(string(machine))
	f.Add(`{"kind":"Pod","metadata":{"name":"a","namespace":"b"},"spec":{"template":{"spec":{"volumes":[1,{"dataVolume":{}}]}},"dataVolumeTemplates":[{}]}}`)
	f.Add(`null`)
	f.Fuzz(func(t *testing.T, machine string) {
		vm, err := restoredMachine(machine, []string{"root"}, "x-")
		if err == nil && (vm.GetKind() != "VirtualMachine" || vm.GetNamespace() != "" || tree(vm.Object).at("spec").text("runStrategy") != "Halted") {
			t.Errorf("%s became %v", machine, vm)
		}
	})
}

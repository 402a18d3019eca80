package controllers

import (
	"errors"
	"slices"

	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/util/json"
	"k8s.io/apimachinery/pkg/util/validation"
	kubevirtv1 "kubevirt.io/api/core/v1"
)

// tree is a part of an unstructured object, which keeps the fields of a newer
// KubeVirt. A nil tree is a part that is missing: it can be read and deleted from.
type tree map[string]any

func (t tree) at(path ...string) tree {
	for _, key := range path {
		t, _ = t[key].(map[string]any)
	}
	return t
}

func (t tree) items(key string) (items []tree) {
	list, _ := t[key].([]any)
	for _, item := range list {
		if fields, ok := item.(map[string]any); ok {
			items = append(items, fields)
		}
	}
	return items
}

func (t tree) text(key string) string {
	text, _ := t[key].(string)
	return text
}

func (t tree) prepend(key, prefix string) {
	if text := t.text(key); text != "" {
		t[key] = prefix + text
	}
}

// restoredMachine returns a described VM, stopped, with these of its claims made anew. The
// text may come from a bucket or another site, so it decides neither the kind nor the namespace.
func restoredMachine(definition string, claims []string, prefix string) (*unstructured.Unstructured, error) {
	var old unstructured.Unstructured
	if err := json.Unmarshal([]byte(definition), &old.Object); err != nil {
		return nil, err
	}
	spec := tree(old.Object).at("spec")
	if old.GetName() == "" || spec.at("template", "spec") == nil {
		return nil, errors.New("it lacks a name or a template")
	}
	vm := &unstructured.Unstructured{Object: map[string]any{"spec": map[string]any(spec)}}
	vm.SetGroupVersionKind(kubevirtv1.VirtualMachineGroupVersionKind)
	vm.SetName(prefix + old.GetName())
	vm.SetLabels(old.GetLabels())
	vm.SetAnnotations(old.GetAnnotations())
	delete(spec, "running")
	spec["runStrategy"] = string(kubevirtv1.RunStrategyHalted)
	// The revisions belong to the original, and go with it.
	delete(spec.at("instancetype"), "revisionName")
	delete(spec.at("preference"), "revisionName")
	repointDisks(spec, claims, prefix)
	// Under its own name the VM takes the original's place, and its guest expects the same hardware.
	if prefix != "" {
		dropIdentity(vm, old.GetName())
	}
	return vm, nil
}

// repointDisks renames the claims of other drivers too, or two VMs would write to one disk.
func repointDisks(spec tree, claims []string, prefix string) {
	restored := func(claim string) bool { return slices.Contains(claims, claim) }
	for _, volume := range spec.at("template", "spec").items("volumes") {
		// CDI would fill the claim of a DataVolume again.
		if source := volume.at("dataVolume"); source != nil && restored(source.text("name")) {
			source["claimName"] = source["name"]
			volume["persistentVolumeClaim"] = map[string]any(source)
			delete(source, "name")
			delete(volume, "dataVolume")
		}
		volume.at("dataVolume").prepend("name", prefix)
		volume.at("persistentVolumeClaim").prepend("claimName", prefix)
		volume.at("ephemeral", "persistentVolumeClaim").prepend("claimName", prefix)
		volume.at("memoryDump").prepend("claimName", prefix)
	}
	var templates []any
	for _, template := range spec.items("dataVolumeTemplates") {
		if metadata := template.at("metadata"); !restored(metadata.text("name")) {
			metadata.prepend("name", prefix)
			templates = append(templates, map[string]any(template))
		}
	}
	if delete(spec, "dataVolumeTemplates"); len(templates) > 0 {
		spec["dataVolumeTemplates"] = templates
	}
}

// dropIdentity leaves KubeVirt to give the VM its own, so that it can run beside the original.
func dropIdentity(vm *unstructured.Unstructured, oldName string) {
	template := tree(vm.Object).at("spec", "template")
	domain := template.at("spec", "domain")
	delete(template.at("spec"), "hostname")
	delete(domain.at("firmware"), "uuid")
	delete(domain.at("firmware"), "serial")
	for _, nic := range domain.at("devices").items("interfaces") {
		delete(nic, "macAddress")
	}
	// Services find a VM by a label with its name.
	for _, labels := range []tree{tree(vm.Object).at("metadata", "labels"), template.at("metadata", "labels")} {
		for key := range labels {
			switch {
			case labels.text(key) != oldName:
			case len(validation.IsValidLabelValue(vm.GetName())) == 0:
				labels[key] = vm.GetName()
			default:
				delete(labels, key)
			}
		}
	}
}

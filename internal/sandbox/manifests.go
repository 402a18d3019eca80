package sandbox

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/util/yaml"
	"sigs.k8s.io/controller-runtime/pkg/client"
)

// install applies the CRDs and the roles, and waits until the kinds are served.
func (s *Sandbox) install(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, readyTimeout)
	defer cancel()
	err := s.client.Create(ctx, &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{Name: Namespace}})
	if client.IgnoreAlreadyExists(err) != nil {
		return fmt.Errorf("create namespace %s: %w", Namespace, err)
	}
	var applied []*unstructured.Unstructured
	for _, folder := range []string{"crd/bases", "rbac"} {
		objects, err := s.applyFolder(ctx, filepath.Join(s.options.Programs.Config, folder))
		if err != nil {
			return err
		}
		applied = append(applied, objects...)
	}
	for _, object := range applied {
		if object.GetKind() != "CustomResourceDefinition" {
			continue
		}
		if err := Poll(ctx, func() error { return s.serves(ctx, object) }); err != nil {
			return fmt.Errorf("wait for %s: %w", object.GetName(), err)
		}
	}
	return nil
}

func (s *Sandbox) serves(ctx context.Context, crd *unstructured.Unstructured) error {
	group, _, groupErr := unstructured.NestedString(crd.Object, "spec", "group")
	kind, _, kindErr := unstructured.NestedString(crd.Object, "spec", "names", "kind")
	if err := errors.Join(groupErr, kindErr); err != nil {
		return hopeless{err}
	}
	mapping, err := s.client.RESTMapper().RESTMapping(schema.GroupKind{Group: group, Kind: kind})
	if err != nil {
		return err
	}
	var list unstructured.UnstructuredList
	list.SetGroupVersionKind(mapping.GroupVersionKind)
	return s.client.List(ctx, &list, client.Limit(1))
}

func (s *Sandbox) applyFolder(ctx context.Context, folder string) ([]*unstructured.Unstructured, error) {
	entries, err := os.ReadDir(folder)
	if err != nil {
		return nil, err
	}
	var applied []*unstructured.Unstructured
	for _, entry := range entries {
		if filepath.Ext(entry.Name()) != ".yaml" || entry.Name() == "kustomization.yaml" {
			continue
		}
		objects, err := s.Apply(ctx, filepath.Join(folder, entry.Name()))
		if err != nil {
			return nil, err
		}
		applied = append(applied, objects...)
	}
	return applied, nil
}

// Apply does to a file what kubectl apply --server-side does, and returns its objects.
func (s *Sandbox) Apply(ctx context.Context, path string) ([]*unstructured.Unstructured, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	applier := client.WithFieldOwner(s.client, "sandbox")
	var objects []*unstructured.Unstructured
	for decoder := yaml.NewYAMLToJSONDecoder(file); ; {
		object := &unstructured.Unstructured{}
		if err := decoder.Decode(&object.Object); errors.Is(err, io.EOF) {
			return objects, nil
		} else if err != nil {
			return nil, fmt.Errorf("read %s: %w", path, err)
		}
		if len(object.Object) == 0 {
			continue
		}
		namespaced, err := s.client.IsObjectNamespaced(object)
		if err == nil {
			if namespaced && object.GetNamespace() == "" {
				object.SetNamespace(metav1.NamespaceDefault)
			}
			err = applier.Apply(ctx, client.ApplyConfigurationFromUnstructured(object), client.ForceOwnership)
		}
		if err != nil {
			return nil, fmt.Errorf("apply %s %s from %s: %w", object.GetKind(), object.GetName(), path, err)
		}
		objects = append(objects, object)
	}
}

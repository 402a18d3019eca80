package v1alpha1_test

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/yaml"

	"github.com/godwit-storage/godwit/internal/kubeapi/apitest"
)

// documents returns the objects in the YAML files that match a pattern.
func documents(t *testing.T, pattern string) (objects []*unstructured.Unstructured) {
	paths, err := filepath.Glob(pattern)
	if apitest.Must(t, err); len(paths) == 0 {
		t.Fatal("no file matches", pattern)
	}
	for _, path := range paths {
		content, err := os.ReadFile(path)
		apitest.Must(t, err)
		for document := range strings.SplitSeq(string(content), "\n---\n") {
			object := &unstructured.Unstructured{}
			apitest.Must(t, yaml.UnmarshalStrict([]byte(document), object))
			objects = append(objects, object)
		}
	}
	return objects
}

// leaves adds every value to a map, under a path in which index stands for the place in a list.
func leaves(into map[string]any, path string, value any, index func(int) string) map[string]any {
	switch value := value.(type) {
	case map[string]any:
		for key, field := range value {
			leaves(into, path+"."+key, field, index)
		}
	case []any:
		for i, item := range value {
			leaves(into, path+index(i), item, index)
		}
	default:
		into[path] = value
	}
	return into
}

func requireKept(t *testing.T, by string, fixture, kept map[string]any) {
	t.Helper()
	index := func(i int) string { return fmt.Sprintf("[%d]", i) }
	got := leaves(map[string]any{}, "", kept, index)
	for path, want := range leaves(map[string]any{}, "", fixture, index) {
		if !reflect.DeepEqual(got[path], want) {
			t.Errorf("%s made %v of %s: %v", by, got[path], path, want)
		}
	}
}

// An object that one release stored must mean the same to the next.
func TestFixturesAreStoredAndDecodedWhole(t *testing.T) {
	server := apitest.Start(t)
	namespace := server.Namespace(t)
	for _, fixture := range documents(t, "testdata/v*/*.yaml") {
		t.Run(fixture.GetKind()+"/"+fixture.GetName(), func(t *testing.T) {
			if fixture.GetNamespace() != "" {
				fixture.SetNamespace(namespace)
			}
			stored, strict := fixture.DeepCopy(), client.FieldValidation("Strict")
			apitest.Must(t, server.Create(t.Context(), stored, strict))
			defer func() { apitest.Must(t, server.Delete(t.Context(), stored)) }()
			if status, ok := fixture.Object["status"]; ok {
				stored.Object["status"] = status
				apitest.Must(t, server.Status().Update(t.Context(), stored, strict))
			}
			server.Reload(t, stored)
			requireKept(t, "the API server", fixture.Object, stored.Object)

			typed, err := server.Scheme().New(stored.GroupVersionKind())
			apitest.Must(t, err)
			text, err := json.Marshal(stored)
			apitest.Must(t, err)
			apitest.Must(t, yaml.UnmarshalStrict(text, typed))
			again, err := runtime.DefaultUnstructuredConverter.ToUnstructured(typed)
			apitest.Must(t, err)
			requireKept(t, "the Go type", fixture.Object, again)
		})
	}
}

// fields lists the paths of a schema's leaves.
func fields(path string, schema map[string]any) (paths []string) {
	if items, ok := schema["items"].(map[string]any); ok {
		return fields(path+"[]", items)
	}
	properties, ok := schema["properties"].(map[string]any)
	if !ok {
		return []string{path}
	}
	for name, property := range properties {
		paths = append(paths, fields(path+"."+name, property.(map[string]any))...)
	}
	return paths
}

// forbidden fields come with a shared type, and no object may set them.
var forbidden = []string{
	"CheckpointSchedule.spec.template.generation", "CheckpointSchedule.spec.template.job", "CheckpointSchedule.spec.template.pinOnly",
}

func TestEveryFieldHasAFixture(t *testing.T) {
	set := map[string]any{}
	for _, fixture := range documents(t, "testdata/v*/*.yaml") {
		leaves(set, fixture.GetKind(), fixture.Object, func(int) string { return "[]" })
	}
	var missing []string
	for _, crd := range documents(t, "../../config/crd/bases/*.yaml") {
		kind, _, _ := unstructured.NestedString(crd.Object, "spec", "names", "kind")
		versions, _, _ := unstructured.NestedSlice(crd.Object, "spec", "versions")
		schema, found, err := unstructured.NestedMap(versions[0].(map[string]any), "schema", "openAPIV3Schema")
		if apitest.Must(t, err); !found {
			t.Fatal(kind, "has no schema")
		}
		for _, path := range fields(kind, schema) {
			if set[path] == nil && path != kind+".metadata" && !slices.Contains(forbidden, path) {
				missing = append(missing, path)
			}
		}
	}
	if slices.Sort(missing); len(missing) > 0 {
		t.Errorf("no object in testdata sets these:\n%s", strings.Join(missing, "\n"))
	}
}

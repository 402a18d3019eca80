package kubeapi

import (
	"encoding/json"
	"reflect"
	"testing"

	jsonpatch "github.com/evanphx/json-patch/v5"
	"pgregory.net/rapid"
)

// A patch made without sight of a field turns before into after, and leaves
// that field on every item that survives.
func TestDiffKeepsUnknownFields(t *testing.T) {
	nodes := rapid.SliceOfNDistinct(rapid.SampledFrom([]string{"a", "b", "c", "d", "e"}), 0, 5, rapid.ID)
	status := func(t *rapid.T) map[string]any {
		fields := map[string]any{}
		if rapid.Bool().Draw(t, "has primary") {
			fields["primary"] = rapid.SampledFrom([]string{"a", "b"}).Draw(t, "primary")
		}
		var replicas, freed []any
		for _, node := range nodes.Draw(t, "replicas") {
			replica := map[string]any{"node": node}
			if rapid.Bool().Draw(t, "full") {
				replica["full"] = true
			}
			replicas = append(replicas, replica)
		}
		for _, node := range nodes.Draw(t, "freed") {
			freed = append(freed, node)
		}
		for key, list := range map[string][]any{"replicas": replicas, "freed": freed} {
			if len(list) > 0 {
				fields[key] = list
			}
		}
		return fields
	}
	rapid.Check(t, func(t *rapid.T) {
		must := func(err error) {
			if err != nil {
				t.Fatal(err)
			}
		}
		before, after := status(t), status(t)
		body, err := json.Marshal(diffObjects("", before, after))
		must(err)

		before["newer"], after["newer"] = true, true
		old, _ := before["replicas"].([]any)
		changed, _ := after["replicas"].([]any)
		for _, item := range old {
			item.(map[string]any)["newer"] = identity(item)
			for _, survivor := range changed {
				if identity(survivor) == identity(item) {
					survivor.(map[string]any)["newer"] = identity(item)
				}
			}
		}
		stored, err := json.Marshal(before)
		must(err)
		patch, err := jsonpatch.DecodePatch(body)
		must(err)
		stored, err = patch.Apply(stored)
		must(err)
		var got map[string]any
		must(json.Unmarshal(stored, &got))
		if !reflect.DeepEqual(got, after) {
			t.Fatalf("%s gave %v, want %v", body, got, after)
		}
	})
}

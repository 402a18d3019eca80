package agentapi

import (
	"encoding/json"
	"reflect"
	"testing"
)

// A volume's log holds its source like this.
func TestVersion1Sources(t *testing.T) {
	for stored, want := range map[string]Source{
		`{"size":512,"repository":"default","namespace":"team","root":"2-ab"}`: {Size: 512, Repository: "default", Namespace: "team", Root: "2-ab"},
		`{"size":512,"pin":{"volume":"id","id":2},"holders":["node-1"]}`:       {Size: 512, Pin: Pin{"id", 2}, Holders: []string{"node-1"}},
	} {
		var got Source
		if err := json.Unmarshal([]byte(stored), &got); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("read %s as %+v, %v", stored, got, err)
		}
	}
}

package csi

import (
	"reflect"
	"strings"
	"testing"

	"k8s.io/apimachinery/pkg/types"
)

func TestVersion1Record(t *testing.T) {
	got, err := decodeRecord([]byte(`{"version":1,"pods":["a"],"targets":{"/t":{"grant":3,"holder":"a","fsType":"xfs","readOnly":true}}}`))
	want := record{Version: 1, Pods: []types.UID{"a"}, Targets: map[string]target{"/t": {Grant: 3, Holder: "a", FSType: "xfs", ReadOnly: true}}}
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v", got, err)
	}
	if _, err := decodeRecord([]byte(`{"version":2,"targets":[]}`)); err == nil || !strings.Contains(err.Error(), "version 2") {
		t.Errorf("a later version: %v", err)
	}
}

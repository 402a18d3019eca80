package device

import (
	"os"
	"testing"

	"github.com/google/uuid"
)

// The first format, which every later release must read.
const recordVersion1 = `{"version":1,"frontEnd":"fuse","stage":"attached"}`

func TestRecordFormat(t *testing.T) {
	dir, key := records(t.TempDir()), Key{Volume: uuid.NewString(), Grant: 1<<64 - 1}
	want := record{Version: 1, FrontEnd: frontEndFUSE, Stage: attached, label: newLabel(key), key: key}
	must(t, dir.store(want))
	must(t, os.WriteFile(dir.draft(want.label), []byte("{"), 0o600))
	if content, _ := os.ReadFile(dir.path(want.label)); string(content) != recordVersion1 {
		t.Errorf("stored %s", content)
	}
	if all, err := dir.load(); err != nil || len(all) != 1 || all[0] != want {
		t.Errorf("loaded %+v, %v", all, err)
	}
}

func TestBadOptionsAndKeysAreRefused(t *testing.T) {
	for _, o := range []Options{{}, {RunDir: t.TempDir(), FrontEnd: "ublk"}} {
		if _, err := NewManager(o); err == nil {
			t.Errorf("%+v was accepted", o)
		}
	}
	m, err := NewManager(Options{RunDir: t.TempDir()})
	must(t, err)
	for _, volume := range []string{"", "../db", "urn:uuid:" + uuid.NewString()} {
		if _, err := m.Attach(t.Context(), Key{Volume: volume}); err == nil {
			t.Errorf("the volume ID %q was accepted", volume)
		}
	}
}

func FuzzRecord(f *testing.F) {
	f.Add(newLabel(Key{Volume: uuid.NewString(), Grant: 7}), []byte(recordVersion1))
	f.Add("godwit...", []byte(`{"version":2,"stage":[]}`))
	f.Fuzz(func(t *testing.T, label string, content []byte) {
		if key, ok := parseLabel(label); ok {
			if again, ok := parseLabel(newLabel(key)); !ok || again != key {
				t.Fatalf("%v came back as %v", key, again)
			}
		}
		var r record
		if r.decode(content) == nil && (r.Version != recordVersion || r.FrontEnd == "" || r.Stage == "") {
			t.Fatalf("accepted %+v", r)
		}
	})
}

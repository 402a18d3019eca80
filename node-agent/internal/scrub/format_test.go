package scrub

import (
	"encoding/json"
	"testing"
)

func TestVersion1Record(t *testing.T) {
	const stored = `{"version":1,"replica":7,"created":"2026-01-02T03:04:05Z","started":"2026-01-03T03:04:05Z",` +
		`"finished":"2026-01-04T03:04:05Z","next":64,"damaged":[5],"unmapped":[128]}`
	var r record
	if err := json.Unmarshal([]byte(stored), &r); err != nil || r.Version != recordVersion {
		t.Fatalf("got %+v, %v", r, err)
	}
	if again, err := json.Marshal(r); err != nil || string(again) != stored {
		t.Errorf("it came back as %s, %v", again, err)
	}
}

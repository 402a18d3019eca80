package v1alpha1_test

import (
	"testing"

	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/internal/kubeapi/apitest"
)

func TestActiveActiveMixes(t *testing.T) {
	server := apitest.Start(t)
	const id = `"0b5c8f0e-6a57-4c5e-9a53-0d1f6f3c2a11"`
	for more, mend := range map[string]string{
		`"replicas":2`:                  "",
		`"source":{"checkpoint":"old"}`: "",
		`"replicas":1`:                  "one copy for each VM",
		`"replicas":3`:                  "one copy for each VM",
		`"minReplicas":2`:               "one copy for each VM",
		`"mirror":{"site":"dr"}`:        "cannot be mirrored",
		`"mirrorOf":` + id:              "cannot be mirrored",

		`"migratedFrom":{"site":"dr","id":` + id + `}`: "cannot be migrated",
	} {
		spec := `{"size":"1Gi","mode":"ActiveActive",` + more + `}`
		requireOutcome(t, spec, server.Create(t.Context(), manifest(t, "ReplicatedVolume", "default", "v", spec), client.DryRunAll), mend)
	}

	volume := manifest(t, "ReplicatedVolume", "default", "paired", `{"size":"1Gi"}`)
	apitest.Must(t, server.Create(t.Context(), volume))
	const pair = `{"status":{"pair":{"state":"Alone","volumes":["v"],"grant":1,"primary":{"vm":"a","node":"n"}}}}`
	for _, step := range []struct{ patch, mend string }{
		{pair, "while a VM has the volume"},
		{`{"spec":{"mode":"ActiveActive"}}`, ""},
		{`{"status":{"migration":{"name":"m","id":` + id + `,"site":"dr","farName":"v","maxPause":"1s"}}}`, "cannot be migrated"},
		{pair, ""},
		{`{"spec":{"mode":"PrimaryBackup"}}`, "godwit lockstep release"},
		{`{"status":{"pair":null}}`, ""},
		{`{"spec":{"mode":"PrimaryBackup"}}`, ""},
	} {
		patch := client.RawPatch(types.MergePatchType, []byte(step.patch))
		if step.patch[:9] == `{"status"` {
			requireOutcome(t, step.patch, server.Status().Patch(t.Context(), volume, patch), step.mend)
		} else {
			requireOutcome(t, step.patch, server.Patch(t.Context(), volume, patch), step.mend)
		}
	}
}

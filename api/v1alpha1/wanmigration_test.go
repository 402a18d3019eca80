package v1alpha1_test

import (
	"testing"

	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/internal/kubeapi/apitest"
)

func TestMigrations(t *testing.T) {
	server := apitest.Start(t)
	for fields, mend := range map[string]string{
		`"volumes":["a","b"],"maxPause":"1.5s"`:   "",
		`"virtualMachine":"m","handOver":true`:    "",
		`"volumes":["a"],"bandwidthLimit":"10Mi"`: "",
		`"dryRun":true`:                                "either volumes or virtualMachine",
		`"volumes":["a"],"virtualMachine":"m"`:         "either volumes or virtualMachine",
		`"volumes":["a"],"handOver":true`:              "set virtualMachine",
		`"volumes":["a"],"maxPause":"1ms"`:             "from 10ms to 10s",
		`"volumes":["a"],"maxPause":"soon"`:            "from 10ms to 10s",
		`"volumes":["a"],"bandwidthLimit":"1e9999999"`: "such as 10Mi",
		`"volumes":["a"],"replicas":6`:                 "from 1 to 5",
	} {
		migration := manifest(t, "WANMigration", "default", "m", `{"site":"dr",`+fields+`}`)
		requireOutcome(t, fields, server.Create(t.Context(), migration, client.DryRunAll), mend)
	}
	migration := manifest(t, "WANMigration", server.Namespace(t), "m", `{"site":"dr","volumes":["a"]}`)
	apitest.Must(t, server.Create(t.Context(), migration))
	merge := func(patch string) client.Patch { return client.RawPatch(types.MergePatchType, []byte(patch)) }
	for patch, mend := range map[string]string{
		`{"spec":{"holdSwitch":true,"bandwidthLimit":"1Mi","deleteSource":true}}`: "",
		`{"spec":{"volumes":["b"]}}`:                     "create another",
		`{"spec":{"volumes":null,"virtualMachine":"m"}}`: "create another",
		`{"spec":{"site":"other"}}`:                      "create another",
		`{"spec":{"postCopy":"Forbidden"}}`:              "create another",
		`{"spec":{"dryRun":true}}`:                       "create another",
	} {
		requireOutcome(t, patch, server.Patch(t.Context(), migration, merge(patch)), mend)
	}
	apitest.Must(t, server.Status().Patch(t.Context(), migration, merge(`{"status":{"switchedAt":"2030-01-01T00:00:00Z"}}`)))
	requireOutcome(t, "undoing the switch", server.Status().Patch(t.Context(), migration, merge(`{"status":{"switchedAt":null}}`)), "cannot be taken back")
}

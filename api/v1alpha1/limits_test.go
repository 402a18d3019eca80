package v1alpha1_test

import (
	"fmt"
	"strings"
	"testing"

	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/internal/kubeapi/apitest"
	"github.com/godwit-storage/godwit/internal/limits"
)

func TestEachLimitAdmitsItsValueAndNotTheNext(t *testing.T) {
	server := apitest.Start(t)
	number := func(format string) func(int64) string {
		return func(n int64) string { return fmt.Sprintf(format, n) }
	}
	names := func(format string) func(int64) string {
		return func(n int64) string {
			var list []string
			for i := range n {
				list = append(list, fmt.Sprintf(`"v%d"`, i))
			}
			return fmt.Sprintf(format, strings.Join(list, ","))
		}
	}
	const volume, up, down = "ReplicatedVolume", 1, -1
	for _, c := range []struct {
		kind        string
		spec        func(int64) string
		limit, step int64
		mend        string
	}{
		{volume, number(`{"size":%d}`), limits.MinVolumeBytes, down, "from 1Mi to 64Ti"},
		{volume, number(`{"size":"%d"}`), limits.MaxVolumeBytes, up, "from 1Mi to 64Ti"},
		{volume, number(`{"size":"1Gi","replicas":%d}`), limits.MaxReplicas, up, "from 1 to 5"},
		{volume, number(`{"size":"1Gi","ioLimits":{"iops":%d}}`), limits.MinIOPS, down, "leave it out for no limit"},
		{volume, number(`{"size":"1Gi","ioLimits":{"bandwidth":%d}}`), limits.MinBandwidth, down, "such as 100Mi"},
		{volume, number(`{"size":"1Gi","ioLimits":{"bandwidth":"%d"}}`), limits.MinBandwidth, down, "such as 100Mi"},
		{volume, number(`{"size":"1Gi","ioLimits":{"bandwidth":%d}}`), limits.MaxBandwidth, up, "such as 100Mi"},
		{volume, number(`{"size":"1Gi","ioLimits":{"bandwidth":"%dGi"}}`), limits.MaxBandwidth >> 30, up, "such as 100Mi"},
		{"StorageNode", number(`{"spaceWarningPercent":%d}`), limits.MinSpaceWarningPercent, down, "from 10 to 100"},
		{"StorageNode", number(`{"spaceWarningPercent":%d}`), 100, up, "from 10 to 100"},
		{"VolumeCheckpoint", names(`{"volumes":[%s]}`), limits.MaxCheckpointVolumes, up, "at most 64"},
		{"WANMigration", names(`{"site":"s","volumes":[%s]}`), limits.MaxCheckpointVolumes, up, "at most 64"},
		{"CheckpointSchedule", number(`{"schedule":"@daily","template":{"volumes":["a"]},"retention":{"count":%d}}`),
			limits.MaxCheckpointsPerVolume * 9 / 10, up, fmt.Sprint(limits.MaxCheckpointsPerVolume, " checkpoints")},
	} {
		for spec, mend := range map[string]string{c.spec(c.limit): "", c.spec(c.limit + c.step): c.mend} {
			requireOutcome(t, spec, server.Create(t.Context(), manifest(t, c.kind, "default", "x", spec), client.DryRunAll), mend)
		}
	}
}

func TestBandwidthThatIsNoRate(t *testing.T) {
	server := apitest.Start(t)
	for _, bandwidth := range []string{`"100m"`, `"100MB"`, `"-5Mi"`, `"1e999999999"`, `0`} {
		spec := `{"size":"1Gi","ioLimits":{"bandwidth":` + bandwidth + `}}`
		requireOutcome(t, spec, server.Create(t.Context(), manifest(t, "ReplicatedVolume", "default", "v", spec), client.DryRunAll), "such as 100Mi")
	}
}

func TestNameLengths(t *testing.T) {
	server := apitest.Start(t)
	for _, c := range []struct {
		kind, spec string
		most       int
	}{
		{"ReplicatedVolume", `{"size":"1Gi"}`, 253},
		{"VolumeCheckpoint", `{"volumes":["a"]}`, 253},
		{"CheckpointSchedule", `{"schedule":"@daily","template":{"volumes":["a"]}}`, 63},
		{"CheckpointAccess", `{"volumes":["a"]}`, 63},
		{"CheckpointRepository", `{"nodes":{}}`, 63},
		{"RemoteSite", `{"cluster":{}}`, 63},
	} {
		for length, mend := range map[int]string{c.most: "", c.most + 1: fmt.Sprint(c.most, " ")} {
			err := server.Create(t.Context(), manifest(t, c.kind, "default", strings.Repeat("n", length), c.spec), client.DryRunAll)
			requireOutcome(t, fmt.Sprint(c.kind, " of ", length), err, mend)
		}
	}
}

package kube

import (
	"encoding/json"
	"fmt"
	"slices"
	"testing"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/internal/repository"
	"github.com/godwit-storage/godwit/internal/repository/s3"
	"github.com/godwit-storage/godwit/internal/repository/striped"
	"github.com/godwit-storage/godwit/internal/site"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
)

func TestTheCatalogListsOnlyWhatAMigrationMayUse(t *testing.T) {
	endpoints := map[string][]byte{}
	publish := func(key string, config any) {
		text, err := json.Marshal(config)
		if err != nil {
			t.Fatal(err)
		}
		endpoints[key] = text
	}
	publish(kubeapi.RepositoryKey("default"), repository.Config{Nodes: &striped.Config{Members: []striped.Member{{Node: "a"}, {Node: "b"}}}})
	publish(kubeapi.RepositoryKey("bucket"), repository.Config{S3: &s3.Config{}})
	publish(kubeapi.SiteKey("vault"), site.Config{Name: "vault", Namespaces: []string{"private"}, NBD: &site.NBDTarget{}})
	publish(kubeapi.SiteKey("invited"), site.Config{Name: "invited", Namespaces: []string{"private"}})

	volumes := map[engine.VolumeID]*v1alpha1.ReplicatedVolume{}
	for _, name := range [][2]string{{"prod", "db"}, {"private", "db"}, {"private", "golden"}} {
		volumes[engine.VolumeID(name[0]+"/"+name[1])] = &v1alpha1.ReplicatedVolume{ObjectMeta: metav1.ObjectMeta{Namespace: name[0], Name: name[1]}}
	}
	var checkpoints []*v1alpha1.VolumeCheckpoint
	for i, where := range [][2]string{{"prod", "default"}, {"prod", "default"}, {"prod", "default"}, {"prod", "default"}, {"prod", "bucket"}, {"private", "default"}} {
		checkpoints = append(checkpoints, &v1alpha1.VolumeCheckpoint{
			ObjectMeta: metav1.ObjectMeta{Namespace: where[0], UID: types.UID(fmt.Sprint("c", i))},
			Spec:       v1alpha1.VolumeCheckpointSpec{Repository: where[1]},
			Status: v1alpha1.VolumeCheckpointStatus{
				TakenAt: new(metav1.NewMicroTime(time.Unix(int64(i), 0))), Volumes: []v1alpha1.CheckpointVolume{{VolumeID: "v", Root: "r"}},
			},
		})
	}
	listed := func() (keys []string) {
		for _, image := range catalogOf(pairedSites(endpoints), endpoints, volumes, checkpoints).Images {
			keys = append(keys, image.Key)
		}
		return keys
	}
	if keys := listed(); len(keys) > 0 {
		t.Errorf("with no paired site: %v", keys)
	}
	publish(kubeapi.SiteKey("hq"), site.Config{Name: "hq", Identity: "key", Namespaces: []string{"prod"}, SharedVolumes: []string{"private/golden"}})
	if keys, want := listed(), []string{"private/golden", "prod/db", "c3.0", "c2.0", "c1.0"}; !slices.Equal(keys, want) {
		t.Errorf("listed %v; want %v", keys, want)
	}
}

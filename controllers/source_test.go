package controllers

import (
	"context"
	"encoding/json"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/google/uuid"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/internal/kubeapi/apitest"
	"github.com/godwit-storage/godwit/internal/repository"
	"github.com/godwit-storage/godwit/internal/repository/s3/s3test"
)

// placed creates a volume with a copy on each node, all in sync, and no controller to change it.
func (c *cluster) placed(nodes ...string) *v1alpha1.ReplicatedVolume {
	c.t.Helper()
	v := c.create("v", "1Gi", int32(len(nodes)))
	c.EditStatus(c.t, v, func() {
		v.Status.VolumeID, v.Status.Size = string(v.UID), 1<<30
		for _, node := range nodes {
			v.Status.Replicas = append(v.Status.Replicas, v1alpha1.Replica{Node: node})
		}
	})
	c.swap(v, nodes...)
	return v
}

func rolledBackFrom(place string) *v1alpha1.SourceStatus {
	return &v1alpha1.SourceStatus{Generation: 7, Checkpoint: "c", Request: "r", Repository: place, Image: v1alpha1.CheckpointVolume{Name: "v", Size: 1 << 30}}
}

func TestAPinNamesTheCopiesThatMayHaveIt(t *testing.T) {
	c := newCluster(t)
	v := c.placed("a", "b")
	cp := &v1alpha1.VolumeCheckpoint{ObjectMeta: metav1.ObjectMeta{Name: "c", UID: "u"}}
	c.must(takeReconciler{term: c.direct().term}.declarePin(t.Context(), v, cp, 2))
	c.Reload(t, v)
	if got := v.Status.Pins[0].Copies; !slices.Equal(got, []string{v.Status.InSync[0].ID, v.Status.InSync[1].ID}) {
		t.Errorf("the pin names %v, and the set is %v", got, v.Status.InSync)
	}
}

func TestAnAdopterFinishesARollback(t *testing.T) {
	c := newCluster(t)
	v, r := c.placed("a"), c.direct()
	c.EditStatus(t, v, func() { v.Status.Source = rolledBackFrom("far") })
	c.must(r.retain(t.Context(), v))
	c.must(c.Delete(t.Context(), v))

	heir := c.create("heir", "1Gi", 1, func(heir *v1alpha1.ReplicatedVolume) { heir.Spec.RetainedVolume = v.Status.VolumeID })
	_, err := r.initialise(t.Context(), heir)
	c.must(err)
	if c.Reload(t, heir); !reflect.DeepEqual(heir.Status.Source, rolledBackFrom("far")) {
		t.Errorf("the heir has the source %+v", heir.Status.Source)
	}
}

// oneChunk is an image with no zeros.
type oneChunk struct{}

func (oneChunk) Size() int64                                         { return repository.ChunkSize }
func (oneChunk) NextData(_ context.Context, at int64) (int64, error) { return at, nil }

func (oneChunk) NextChange(_ context.Context, at int64) (from, to int64, err error) {
	return at, repository.ChunkSize, nil
}

func (oneChunk) Read(_ context.Context, _ int64, p []byte) error {
	copy(p, slices.Repeat([]byte{1}, len(p)))
	return nil
}

// holding makes a repository on a bucket, in which the volume holds an image.
func (c *cluster) holding(name string, v *v1alpha1.ReplicatedVolume) (*repository.Repository, *s3test.Server) {
	ctx, bucket := c.t.Context(), s3test.New(c.t)
	bucket.Start()
	config := repository.Config{Cluster: uuid.NewString(), S3: new(bucket.Config())}
	place := &v1alpha1.CheckpointRepository{ObjectMeta: metav1.ObjectMeta{Name: name}}
	place.Spec.S3 = &v1alpha1.S3Store{Endpoint: config.S3.Endpoint, Bucket: config.S3.Bucket, SecretName: "none"}
	c.must(c.Create(ctx, place))
	c.t.Cleanup(func() { c.must(c.Delete(context.Background(), place)) })

	text, err := json.Marshal(config)
	c.must(err)
	secret := &corev1.Secret{ObjectMeta: metav1.ObjectMeta{Namespace: apitest.SystemNamespace, Name: kubeapi.EndpointsSecret}}
	c.must(client.IgnoreAlreadyExists(c.Create(ctx, secret)))
	c.Edit(c.t, secret, func() {
		if secret.Data == nil {
			secret.Data = map[string][]byte{}
		}
		secret.Data[kubeapi.RepositoryKey(name)] = text
	})

	repo, err := c.direct().repository(ctx, name, c.namespace)
	c.must(err)
	upload := repository.Upload{Namespace: c.namespace, Checkpoint: uuid.NewString(), Volume: v.Name}
	draft, err := repo.Begin(ctx, upload, "", "")
	c.must(err)
	draft, err = repo.Extend(ctx, upload, draft, oneChunk{}, time.Minute, nil)
	c.must(err)
	c.must(repo.Commit(ctx, c.namespace, repository.Manifest{ID: upload.Checkpoint, Volumes: []repository.Volume{{Name: v.Name, Root: draft.Root, Size: repository.ChunkSize}}}))
	c.must(repo.Hold(ctx, c.namespace, v.Status.VolumeID, upload.Checkpoint, v.Name))
	return repo, bucket
}

func TestEverySourceIsKeptForThePinsAndThenLetGo(t *testing.T) {
	c := newCluster(t)
	v := c.placed("a")
	repos := map[string]*repository.Repository{}
	for _, name := range []string{"first", "second"} {
		repos[name], _ = c.holding(name, v)
	}
	for _, pins := range [][]v1alpha1.Pin{{{ID: 2, Checkpoint: "c", CheckpointUID: "u"}}, nil} {
		c.EditStatus(t, v, func() {
			v.Status.Source, v.Status.Pins = rolledBackFrom("second"), pins
			v.Status.Source.Filled = true
		})
		c.must(fillReconciler{c.direct().term}.release(t.Context(), v, v.DeepCopy()))
		if c.Reload(t, v); v.Status.Source.Released != (pins == nil) {
			t.Errorf("with %d pins, released is %t", len(pins), v.Status.Source.Released)
		}
		for name, repo := range repos {
			if holders, err := repo.Holders(t.Context()); err != nil || len(holders) != len(pins) {
				t.Errorf("with %d pins, repository %s has the holders %v: %v", len(pins), name, holders, err)
			}
		}
	}
}

package test

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/google/uuid"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/diskimage"
	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/internal/repository"
	"github.com/godwit-storage/godwit/internal/repository/s3/s3test"
	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/internal/sandbox/workload"
	"github.com/godwit-storage/godwit/test/internal/rig"
)

// repositoryRig works on one CheckpointRepository.
type repositoryRig struct {
	*rig.Cluster
	repo   *v1alpha1.CheckpointRepository
	agents *call.Client
}

func newRepositoryRig(t *testing.T, c *rig.Cluster, name string) repositoryRig {
	agents := kubeapi.AgentClient(c.Client(), sandbox.Namespace)
	t.Cleanup(agents.Close)
	return repositoryRig{c, &v1alpha1.CheckpointRepository{ObjectMeta: metav1.ObjectMeta{Name: name}}, agents}
}

func (r repositoryRig) merge(object client.Object, patch string) error {
	return r.Client().Patch(r.Ctx, object, client.RawPatch(types.MergePatchType, []byte(patch)))
}

func (r repositoryRig) refresh() error {
	*r.repo = v1alpha1.CheckpointRepository{ObjectMeta: metav1.ObjectMeta{Name: r.repo.Name}}
	return r.Client().Get(r.Ctx, client.ObjectKeyFromObject(r.repo), r.repo)
}

// awaitReason waits for a condition's reason and, if any are given, for these members.
func (r repositoryRig) awaitReason(kind, reason string, members ...string) {
	r.Eventually(func() error {
		if err := r.refresh(); err != nil {
			return err
		}
		same := slices.EqualFunc(r.repo.Status.Members, members, func(m v1alpha1.RepositoryMember, node string) bool { return m.Node == node })
		if c := meta.FindStatusCondition(r.repo.Status.Conditions, kind); c == nil || c.Reason != reason || (members != nil && !same) {
			return fmt.Errorf("%s is not %s on %v: %+v", kind, reason, members, r.repo.Status)
		}
		return nil
	})
}

func (r repositoryRig) awaitCheckpoint(name, kind string, status metav1.ConditionStatus) *v1alpha1.VolumeCheckpoint {
	var c v1alpha1.VolumeCheckpoint
	r.Eventually(func() error {
		err := r.Client().Get(r.Ctx, client.ObjectKey{Namespace: metav1.NamespaceDefault, Name: name}, &c)
		if err == nil && !meta.IsStatusConditionPresentAndEqual(c.Status.Conditions, kind, status) {
			return fmt.Errorf("%s of checkpoint %s is not %s: %+v", kind, name, status, c.Status.Conditions)
		}
		return err
	})
	return &c
}

func (r repositoryRig) take(name string) *v1alpha1.VolumeCheckpoint {
	r.Must(r.Client().Create(r.Ctx, &v1alpha1.VolumeCheckpoint{
		ObjectMeta: metav1.ObjectMeta{Namespace: metav1.NamespaceDefault, Name: name, Labels: map[string]string{"app": "db"}},
		Spec:       v1alpha1.VolumeCheckpointSpec{Volumes: []string{"disk"}, Repository: r.repo.Name},
	}))
	return r.awaitCheckpoint(name, v1alpha1.ConditionReady, metav1.ConditionTrue)
}

type storedImage struct {
	ctx   context.Context
	image diskimage.Image
}

func (s storedImage) ReadAt(p []byte, offset int64) (int, error) {
	return len(p), s.image.Read(s.ctx, offset, p)
}

func (r repositoryRig) image(c *v1alpha1.VolumeCheckpoint) io.ReaderAt {
	opened, err := kubeapi.OpenRepository(r.Ctx, r.Client(), sandbox.Namespace, r.repo.Name, c.Namespace, r.agents)
	r.Must(err)
	return storedImage{r.Ctx, opened.Image(c.Namespace, repository.Root(c.Status.Volumes[0].Root), c.Status.Volumes[0].Size)}
}

// chunks returns the paths of the chunks and tree nodes on some nodes.
func (r repositoryRig) chunks(nodes ...string) (paths []string) {
	for _, node := range nodes {
		found, err := filepath.Glob(filepath.Join(r.DataDir(node), "checkpoints", string(r.repo.UID), "chunks/*/*/[0-9a-f]*"))
		r.Must(err)
		paths = append(paths, found...)
	}
	return paths
}

func (r repositoryRig) awaitChunks(want int, nodes ...string) {
	r.Eventually(func() error {
		if got := len(r.chunks(nodes...)); got != want {
			return fmt.Errorf("%v have %d chunks, not %d", nodes, got, want)
		}
		return nil
	})
}

func (r repositoryRig) scrub(request string) *v1alpha1.ScrubStatus {
	r.Must(r.merge(r.repo, fmt.Sprintf(`{"metadata":{"annotations":{%q:%q}}}`, v1alpha1.ScrubAnnotation, request)))
	r.Eventually(func() error {
		if r.Must(r.refresh()); r.repo.Status.LastScrub == nil || r.repo.Status.LastScrub.Request != request {
			return fmt.Errorf("no scrub yet: %+v", r.repo.Status)
		}
		return nil
	})
	return r.repo.Status.LastScrub
}

func TestRepositories(t *testing.T) {
	c := rig.New(t, rig.Config{Flags: map[string][]string{sandbox.Controller: {"--replace-after", "2s"}}})
	_, model := c.Filled("disk", 4<<20, 3)
	testBucket(t, newRepositoryRig(t, c, "offsite"), model)
	testNodeStore(t, newRepositoryRig(t, c, v1alpha1.DefaultRepository), model)
	t.Log("a volume's copy that stays away is replaced too")
	testReplacement(c)
}

func testNodeStore(t *testing.T, r repositoryRig, model *workload.Model) {
	all := r.Nodes()
	r.awaitReason(v1alpha1.ConditionDegraded, "Healthy", all...)
	first := r.take("first")
	copies := len(r.chunks(all...))

	t.Log("the members are found again if the status is lost")
	r.Must(r.Client().Status().Patch(r.Ctx, r.repo, client.RawPatch(types.MergePatchType, []byte(`{"status":null}`))))
	r.awaitReason(v1alpha1.ConditionDegraded, "Healthy", all...)

	t.Log("rot in every copy of a chunk damages the checkpoint, and the next one mends it")
	var victim string
	for _, path := range r.chunks(all...) {
		data, err := os.ReadFile(path)
		r.Must(err)
		if name := filepath.Base(path); (victim == "" || victim == name) && !strings.HasSuffix(first.Status.Volumes[0].Root, name) {
			victim, data[len(data)/2] = name, data[len(data)/2]^1
			r.Must(os.WriteFile(path, data, 0o600))
		}
	}
	if outcome := r.scrub("1"); outcome.DamagedCheckpoints != 1 {
		t.Fatalf("the scrub found %+v", outcome)
	}
	r.awaitCheckpoint("first", v1alpha1.ConditionDamaged, metav1.ConditionTrue)
	r.awaitReason(v1alpha1.ConditionDegraded, "Damaged")
	second := r.take("second")
	r.Must(model.Verify(r.image(second)))
	r.scrub("2")
	r.awaitCheckpoint("first", v1alpha1.ConditionDamaged, metav1.ConditionFalse)

	t.Log("an evacuated node is emptied, and joins again")
	r.Must(patchNode(r.Cluster, all[0], `{"spec":{"evacuate":true}}`))
	r.awaitReason(v1alpha1.ConditionDegraded, "Healthy", all[1:]...)
	r.awaitChunks(0, all[0])
	r.awaitChunks(copies, all[1:]...)
	r.Must(patchNode(r.Cluster, all[0], `{"spec":null}`))
	r.awaitReason(v1alpha1.ConditionDegraded, "Healthy", all...)

	t.Log("a wiped node is repaired")
	r.Must(os.Rename(filepath.Join(r.DataDir(all[1]), "checkpoints"), filepath.Join(t.TempDir(), "wiped")))
	r.awaitChunks(copies, all...)
	r.awaitReason(v1alpha1.ConditionDegraded, "Healthy", all...)

	t.Log("with more nodes away than it tolerates, none is given up")
	r.Kill(all[1], all[2])
	r.Eventually(func() error {
		r.awaitReason(v1alpha1.ConditionReady, "Unreachable", all...)
		if members := r.repo.Status.Members; !members[1].Leaving || !members[2].Leaving {
			return fmt.Errorf("the members are %v", members)
		}
		return nil
	})
	r.Start(all[1])
	r.awaitReason(v1alpha1.ConditionDegraded, "Healthy", all[:2]...)

	t.Log("the last node has it all, and says that it is alone")
	r.Kill(all[1])
	r.Must(model.Verify(r.image(first)))
	r.awaitReason(v1alpha1.ConditionDegraded, "NoRedundancy", all[0])
	r.awaitReason(v1alpha1.ConditionReady, "Available")

	t.Log("what is deleted meanwhile does not come back with the others")
	r.Must(r.Client().Delete(r.Ctx, first))
	r.Must(r.Client().Delete(r.Ctx, second))
	r.awaitChunks(0, all[0])
	r.Start(all[1:]...)
	r.awaitChunks(0, all...)
	var left v1alpha1.VolumeCheckpointList
	if r.Must(r.Client().List(r.Ctx, &left)); len(left.Items) > 0 {
		t.Errorf("checkpoint %s is back", left.Items[0].Name)
	}
}

func testBucket(t *testing.T, r repositoryRig, model *workload.Model) {
	server := s3test.New(t)
	server.Start()
	config := server.Config()
	r.repo.Spec = v1alpha1.CheckpointRepositorySpec{
		S3:         &v1alpha1.S3Store{Endpoint: config.Endpoint, Bucket: config.Bucket, SecretName: "keys"},
		Namespaces: []string{metav1.NamespaceDefault},
	}
	r.Must(r.Client().Create(r.Ctx, r.repo))
	r.awaitReason(v1alpha1.ConditionReady, "SecretMissing")
	for patch, want := range map[string]string{
		`{"spec":{"s3":{"prefix":"moved"}}}`:                "cannot change",
		`{"spec":{"s3":{"prefix":"a/../b"}}}`:               "prefix must be a path",
		`{"spec":{"s3":{"endpoint":"127.0.0.1:1/bucket"}}}`: "endpoint must be",
		`{"spec":{"s3":{"secretName":"other/keys"}}}`:       "bare name",
		`{"spec":{"s3":null,"nodes":{}}}`:                   "cannot move",
		`{"spec":{"nodes":{}}}`:                             "either s3 or nodes",
		`{"spec":{"s3":null,"nodes":{"dataShards":2}}}`:     "set both or neither",
	} {
		if err := r.merge(r.repo.DeepCopy(), patch); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", patch, err)
		}
	}

	t.Log("each trouble is named")
	secret := &corev1.Secret{
		ObjectMeta: metav1.ObjectMeta{Namespace: sandbox.Namespace, Name: "keys"},
		StringData: map[string]string{"AWS_ACCESS_KEY_ID": "unknown", "AWS_SECRET_ACCESS_KEY": config.SecretAccessKey},
	}
	r.Must(r.Client().Create(r.Ctx, secret))
	expect := func(reason string, status int, code string) {
		server.Inject(func(w http.ResponseWriter, _ *http.Request) bool {
			return status != 0 && s3test.Refuse(w, status, code)
		})
		r.Must(r.merge(r.repo, fmt.Sprintf(`{"metadata":{"annotations":{"look":%q}}}`, reason)))
		r.awaitReason(v1alpha1.ConditionReady, reason)
	}
	expect("BadCredentials", 0, "")
	r.Must(r.merge(secret, fmt.Sprintf(`{"stringData":{"AWS_ACCESS_KEY_ID":%q}}`, config.AccessKeyID)))
	expect("BucketMissing", http.StatusNotFound, "NoSuchBucket")
	expect("Full", http.StatusInsufficientStorage, "XMinioStorageFull")
	expect("Unreachable", http.StatusBadGateway, "BadGateway")
	expect("Available", 0, "")
	if _, err := kubeapi.OpenRepository(r.Ctx, r.Client(), sandbox.Namespace, r.repo.Name, "other", nil); call.Reason(err) != "RepositoryForbidden" {
		t.Errorf("opening it for another namespace: %v", err)
	}

	t.Log("another cluster's checkpoint is listed, under a name that is free")
	own := r.take("nightly")
	other, err := repository.Open(repository.Config{Cluster: "other", S3: &config}, nil)
	r.Must(err)
	m, err := other.Manifest(r.Ctx, own.Namespace, own.Status.ID)
	r.Must(err)
	m.ID = uuid.NewString()
	_, err = other.Begin(r.Ctx, repository.Upload{Namespace: own.Namespace, Checkpoint: m.ID}, own.Status.ID, "disk")
	r.Must(err)
	r.Must(other.Commit(r.Ctx, own.Namespace, m))
	r.Must(r.merge(r.repo, `{"spec":{"scrub":{"intervalHours":0}}}`))
	found := r.awaitCheckpoint("nightly-"+m.ID[:8], v1alpha1.ConditionReady, metav1.ConditionTrue)
	if r.Must(model.Verify(r.image(found))); found.Labels["app"] != "db" || found.Status.ID != m.ID {
		t.Errorf("it was listed as %+v", found)
	}
	r.Must(other.Delete(r.Ctx, own.Namespace, m.ID))
	r.scrub("1")
	r.awaitCheckpoint(found.Name, v1alpha1.ConditionDamaged, metav1.ConditionTrue)

	t.Log("its deletion waits for its checkpoints")
	r.Must(r.Client().Delete(r.Ctx, r.repo))
	r.awaitReason(v1alpha1.ConditionDeletionBlocked, "HasCheckpoints")
	r.Must(r.Client().Delete(r.Ctx, own))
	r.Must(r.Client().Delete(r.Ctx, found))
	r.Eventually(func() error {
		if err := r.refresh(); err != nil {
			return client.IgnoreNotFound(err)
		}
		return fmt.Errorf("it is still there: %+v", r.repo.Status)
	})
	if published, err := kubeapi.PublishedRepository(r.Ctx, r.Client(), sandbox.Namespace, r.repo.Name); published != nil || err != nil {
		t.Errorf("the agents still have its keys: %v", err)
	}
	nobody := func(context.Context) (repository.Owners, error) { return repository.Owners{}, nil }
	if left, err := other.Collect(r.Ctx, own.Namespace, repository.CollectOptions{Force: true, Owners: nobody}); err != nil || left.FreedBytes+left.StoredBytes > 0 {
		t.Errorf("the deleted checkpoints' chunks were left in the bucket: %+v, %v", left, err)
	}
}

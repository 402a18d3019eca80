package kube

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/json"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/ctxtime"
	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/internal/repository"
	"github.com/godwit-storage/godwit/internal/site"
	"github.com/godwit-storage/godwit/node-agent/internal/blockindex"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
)

// +kubebuilder:rbac:groups=storage.godwit.io,resources=volumecheckpoints,verbs=list;watch

const (
	catalogEvery = 500 * time.Millisecond
	// indexedCheckpoints is how many of a volume's checkpoints are indexed. Each costs
	// the disk space of a whole index, and older ones add little to the newest.
	indexedCheckpoints = 3
)

// catalog holds what the block index needs beside the volumes. Cluster.mu guards its maps.
type catalog struct {
	stale   chan struct{}
	updates chan blockindex.Catalog
	// endpointsKnown and checkpointsKnown are closed once those have been listed.
	endpointsKnown, checkpointsKnown chan struct{}
	checkpoints                      map[types.UID]*v1alpha1.VolumeCheckpoint
	// indexed holds what is to be reported, for as long as the volume is indexed here.
	indexed map[engine.VolumeID]time.Time
	reports *queue[engine.VolumeID]
}

func newCatalog() catalog {
	return catalog{
		stale: make(chan struct{}, 1), updates: make(chan blockindex.Catalog),
		endpointsKnown: make(chan struct{}), checkpointsKnown: make(chan struct{}),
		checkpoints: map[types.UID]*v1alpha1.VolumeCheckpoint{}, indexed: map[engine.VolumeID]time.Time{}, reports: newQueue[engine.VolumeID](),
	}
}

func (c *catalog) touch() {
	select {
	case c.stale <- struct{}{}:
	default:
	}
}

// Catalogs delivers what the site is to index, whenever that may have changed.
func (c *Cluster) Catalogs() <-chan blockindex.Catalog { return c.catalog.updates }

// publishCatalog says nothing until it knows everything, since the index forgets what is not listed.
func (c *Cluster) publishCatalog(ctx context.Context) {
	var watching sync.WaitGroup
	defer watching.Wait()
	// A cluster that was never paired does not even watch the checkpoints.
	watch := sync.OnceFunc(func() { watching.Go(func() { c.followCheckpoints(ctx) }) })
	await := func(event <-chan struct{}) bool {
		select {
		case <-event:
		case <-ctx.Done():
		}
		return ctx.Err() == nil
	}
	for ok := await(c.catalog.endpointsKnown); ok; ok = ctxtime.Sleep(ctx, catalogEvery) && await(c.catalog.stale) {
		c.mu.Lock()
		endpoints := c.endpoints
		c.mu.Unlock()
		sites := pairedSites(endpoints)
		if len(sites) > 0 {
			if watch(); !await(c.catalog.checkpointsKnown) {
				return
			}
		}
		c.mu.Lock()
		volumes, checkpoints := maps.Clone(c.volumes), slices.Collect(maps.Values(c.catalog.checkpoints))
		c.mu.Unlock()
		next := catalogOf(sites, endpoints, volumes, checkpoints)
		select {
		case c.catalog.updates <- next:
			c.withdrawIndexed(next, volumes)
		case <-ctx.Done():
		}
	}
}

func (c *Cluster) followCheckpoints(ctx context.Context) {
	set := func(checkpoint *v1alpha1.VolumeCheckpoint, exists bool) {
		c.mu.Lock()
		defer c.mu.Unlock()
		if exists && checkpoint.DeletionTimestamp == nil && meta.IsStatusConditionTrue(checkpoint.Status.Conditions, v1alpha1.ConditionReady) {
			c.catalog.checkpoints[checkpoint.UID] = checkpoint
		} else {
			delete(c.catalog.checkpoints, checkpoint.UID)
		}
		c.catalog.touch()
	}
	f := follower[*v1alpha1.VolumeCheckpoint]{
		api:     c.api,
		newList: func() client.ObjectList { return &v1alpha1.VolumeCheckpointList{} },
		put:     func(checkpoint *v1alpha1.VolumeCheckpoint) { set(checkpoint, true) },
		drop:    func(checkpoint *v1alpha1.VolumeCheckpoint) { set(checkpoint, false) },
		listed:  sync.OnceFunc(func() { close(c.catalog.checkpointsKnown) }),
	}
	f.run(ctx, c.warner(ctx, "watch checkpoints"))
}

// pairedSites returns the sites that may migrate volumes here.
func pairedSites(endpoints map[string][]byte) (sites []site.Config) {
	for key, text := range endpoints {
		var config site.Config
		if strings.HasPrefix(key, kubeapi.SiteKey("")) && json.Unmarshal(text, &config) == nil && config.Identity != "" && len(config.Namespaces) > 0 {
			sites = append(sites, config)
		}
	}
	return sites
}

func catalogOf(
	sites []site.Config, endpoints map[string][]byte, volumes map[engine.VolumeID]*v1alpha1.ReplicatedVolume, checkpoints []*v1alpha1.VolumeCheckpoint,
) blockindex.Catalog {
	out := blockindex.Catalog{Shared: map[string][]string{}}
	// wanted holds namespaces, and volumes as NAMESPACE/NAME.
	wanted := map[string]bool{}
	for _, s := range sites {
		out.Shared[s.Name] = s.SharedVolumes
		for _, name := range slices.Concat(s.Namespaces, s.SharedVolumes) {
			wanted[name] = true
		}
	}
	for id, v := range volumes {
		if wanted[v.Namespace] || wanted[export(v)] {
			image := blockindex.Image{Key: string(id), Namespace: v.Namespace, Name: v.Name, Node: v.Status.Primary}
			for _, r := range v.Status.Replicas {
				image.Keepers = append(image.Keepers, r.Node)
			}
			out.Images = append(out.Images, image)
		}
	}
	slices.SortFunc(out.Images, func(a, b blockindex.Image) int { return cmp.Compare(a.Key, b.Key) })

	slices.SortFunc(checkpoints, func(a, b *v1alpha1.VolumeCheckpoint) int {
		return cmp.Or(takenAt(b).Compare(takenAt(a)), cmp.Compare(a.UID, b.UID))
	})
	members, listed := repositoryMembers(endpoints), map[string]int{}
	for _, checkpoint := range checkpoints {
		nodes := members[kubeapi.RepositoryKey(checkpoint.Spec.Repository)]
		for i, v := range checkpoint.Status.Volumes {
			family := checkpoint.Spec.Repository + "/" + checkpoint.Namespace + "/" + v.VolumeID
			if !wanted[checkpoint.Namespace] || len(nodes) == 0 || v.Root == "" || listed[family] == indexedCheckpoints {
				continue
			}
			listed[family]++
			node := keeperOf(family, nodes)
			out.Images = append(out.Images, blockindex.Image{
				Key: string(checkpoint.UID) + "." + strconv.Itoa(i), Namespace: checkpoint.Namespace, Node: node, Keepers: []string{node}, Family: family,
				Checkpoint: &agentapi.Source{Size: v.Size, Repository: checkpoint.Spec.Repository, Namespace: checkpoint.Namespace, Root: repository.Root(v.Root)},
			})
		}
	}
	return out
}

func takenAt(checkpoint *v1alpha1.VolumeCheckpoint) time.Time {
	if at := checkpoint.Status.TakenAt; at != nil {
		return at.Time
	}
	return checkpoint.CreationTimestamp.Time
}

// repositoryMembers returns the nodes of each repository, by its key. A bucket has
// none: reading it back may cost as much as the link that the index is to spare.
func repositoryMembers(endpoints map[string][]byte) map[string][]string {
	members := map[string][]string{}
	for key, text := range endpoints {
		var config repository.Config
		if strings.HasPrefix(key, kubeapi.RepositoryKey("")) && json.Unmarshal(text, &config) == nil && config.Nodes != nil {
			for _, m := range config.Nodes.Members {
				members[key] = append(members[key], m.Node)
			}
		}
	}
	return members
}

// keeperOf chooses by rendezvous hashing, so few choices change when nodes come and go.
func keeperOf(family string, nodes []string) string {
	rank := func(node string) string {
		sum := sha256.Sum256([]byte(family + "/" + node))
		return string(sum[:])
	}
	return slices.MaxFunc(nodes, func(a, b string) int { return cmp.Compare(rank(a), rank(b)) })
}

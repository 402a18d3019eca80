package portal

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/ctxtime"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

const (
	guestRoute = "/v1/namespaces/{namespace}/checkpointaccesses/{name}"

	guestRequestsPerSecond = 5
	// takePatience is how long a call waits for its checkpoint to be Taken.
	takePatience = time.Minute
	// generationBits keeps a generation, and the next, exact in any reader of JSON.
	generationBits = 52
)

// GuestPath is where a guest calls.
func GuestPath(access *v1alpha1.CheckpointAccess) string {
	return strings.NewReplacer("{namespace}", access.Namespace, "{name}", access.Name).Replace(guestRoute)
}

func (p *portal) admitGuest(r *http.Request) (*v1alpha1.CheckpointAccess, error) {
	access := &v1alpha1.CheckpointAccess{}
	_, err := p.admit(r, access, &access.Status.TokenHash, guestRequestsPerSecond)
	return access, err
}

// restartPoint tells a guest what its job can restart from.
func (p *portal) restartPoint(w http.ResponseWriter, r *http.Request) error {
	access, err := p.admitGuest(r)
	if err != nil {
		return err
	}
	if r.URL.RawQuery != "" {
		return refuse(http.StatusBadRequest, "A GET only says what to restart from, and takes no parameters. To take a checkpoint, POST.")
	}
	history, err := ReadHistory(r.Context(), p.API, access)
	if err != nil {
		return err
	}
	body, err := json.Marshal(history.Restart())
	if err == nil {
		send(w, "application/json", append(body, '\n'))
	}
	return err
}

// checkpoint is the CHECKPOINT call.
func (p *portal) checkpoint(w http.ResponseWriter, r *http.Request) error {
	access, err := p.admitGuest(r)
	if err != nil {
		return err
	}
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, 1<<10))
	if err != nil {
		return refuse(http.StatusBadRequest, "The body cannot be read (%v): send only generation=NUMBER.", err)
	}
	generation, err := parseGeneration(r.URL.RawQuery+"&"+strings.TrimSpace(string(body)), access.Spec.Job != nil)
	if err != nil {
		return err
	}
	c, err := p.begin(r.Context(), access, generation)
	for apierrors.IsConflict(err) {
		if access, err = p.admitGuest(r); err == nil {
			c, err = p.begin(r.Context(), access, generation)
		}
	}
	if err != nil {
		return err
	}
	if err := p.awaitTaken(r.Context(), c); err != nil {
		return err
	}
	send(w, "text/plain; charset=utf-8", []byte(c.Name+"\n"))
	return nil
}

// parseGeneration takes nothing else: a guest has no say in what is taken.
func parseGeneration(form string, inJob bool) (*int64, error) {
	values, err := url.ParseQuery(form)
	given := values["generation"]
	switch delete(values, "generation"); {
	case err != nil || len(values) > 0 || len(given) > 1:
		return nil, refuse(http.StatusBadRequest, "The only parameter is generation=NUMBER, given once.")
	case !inJob && len(given) > 0:
		return nil, refuse(http.StatusBadRequest, "A generation needs a job: leave it out, or set spec.job in the CheckpointAccess.")
	case !inJob:
		return nil, nil
	case len(given) == 0:
		return nil, refuse(http.StatusBadRequest, "This guest is part of a job: give generation=NUMBER.")
	}
	number, err := strconv.ParseUint(given[0], 10, generationBits)
	if err != nil {
		return nil, refuse(http.StatusBadRequest, "The generation must be a whole number from 0 to %d.", int64(1)<<generationBits-1)
	}
	return new(int64(number)), nil
}

// begin creates the call's checkpoint, or finds the one that an earlier try created.
func (p *portal) begin(ctx context.Context, access *v1alpha1.CheckpointAccess, generation *int64) (*checkpoint, error) {
	history, err := ReadHistory(ctx, p.API, access)
	if err != nil {
		return nil, err
	}
	now, own := time.Now(), history.own()
	c := &checkpoint{
		ObjectMeta: metav1.ObjectMeta{
			Namespace: access.Namespace, Name: access.Name + now.UTC().Format("-20060102-150405"),
			Labels: map[string]string{v1alpha1.GuestLabel: access.Name, calledLabel: strconv.FormatInt(now.Unix(), 10)},
		},
		// The guest waits for the answer with whatever locks it holds. A freeze could wait for those.
		Spec: v1alpha1.VolumeCheckpointSpec{
			Volumes: access.Spec.Volumes, VirtualMachine: access.Spec.VirtualMachine, SkipFreeze: access.Spec.VirtualMachine != "",
			Repository: access.Spec.Repository,
		},
	}
	if job := access.Spec.Job; (job != nil) != (generation != nil) {
		return nil, refuse(http.StatusServiceUnavailable, "The CheckpointAccess changed during the call.")
	} else if job != nil {
		run, err := p.currentRun(ctx, history, *generation)
		if err != nil {
			return nil, err
		}
		if i := slices.IndexFunc(own, func(c *checkpoint) bool { return generationOf(c) == *generation }); i >= 0 {
			return own[i], nil
		}
		if len(own) > 0 && generationOf(own[len(own)-1]) > *generation {
			return nil, refuse(http.StatusConflict, "Generations only rise, and this guest has reached %d: go on with %d, or give the job a new name.",
				generationOf(own[len(own)-1]), *history.Restart().NextGeneration)
		}
		c.Name, c.Spec.Job, c.Spec.Generation = fmt.Sprintf("%s.%d.%s", job.Name, *generation, access.Name), job.Name, generation
		c.Labels[jobLabel], c.Labels[guestsLabel], c.Labels[runLabel] = job.Name, strconv.Itoa(int(job.Guests)), run
	}
	interval := time.Duration(access.Spec.MinIntervalSeconds) * time.Second
	if count := len(history.takenHere().own()); count >= history.limit() {
		return nil, tooSoon(interval, "This guest has %d checkpoints, which is its limit. It may take more once the newer ones are Ready, for all guests of its job.", count)
	}
	if last := access.Status.LastCall; last != nil && now.Sub(last.Time) < interval {
		return nil, tooSoon(interval-now.Sub(last.Time), "This guest may take one checkpoint every %v.", interval)
	}
	// The guard of this write is what makes both limits hold across controller processes.
	before := access.DeepCopy()
	access.Status.LastCall = &metav1.MicroTime{Time: now}
	if err := kubeapi.PatchStatus(ctx, p.API, before, access); err != nil {
		return nil, err
	}
	// A create that the guest cut short could succeed unseen, and never be withdrawn.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), takePatience)
	defer cancel()
	if err := p.API.Create(ctx, c); apierrors.IsForbidden(err) || apierrors.IsInvalid(err) {
		return nil, refuse(http.StatusForbidden, "%v", err)
	} else if err != nil {
		return nil, err
	}
	return c, nil
}

// currentRun returns the guest's runLabel. It refuses a generation that was begun
// before the job was restored, which would end up with parts of two histories.
func (p *portal) currentRun(ctx context.Context, history History, generation int64) (string, error) {
	var volumes v1alpha1.ReplicatedVolumeList
	var accesses v1alpha1.CheckpointAccessList
	for _, list := range []client.ObjectList{&volumes, &accesses} {
		if err := p.API.List(ctx, list, client.InNamespace(history.access.Namespace)); err != nil {
			return "", err
		}
	}
	for _, c := range history.at(generation) {
		// A guest that is gone may just have finished, unless its checkpoint comes from another cluster.
		earlier := c.Status.ID != "" && c.Status.ID != string(c.UID)
		if i := slices.IndexFunc(accesses.Items, func(a v1alpha1.CheckpointAccess) bool { return a.Name == guestOf(c) }); i >= 0 {
			earlier = c.Labels[runLabel] != runOf(&accesses.Items[i], volumes.Items)
		}
		if earlier {
			return "", refuse(http.StatusConflict, "Generation %d was begun before the volumes of guest %s were restored or changed: go on with generation %d.",
				generation, guestOf(c), *history.Restart().NextGeneration)
		}
	}
	return runOf(history.access, volumes.Items), nil
}

// runOf takes the volumes in the order of their names.
func runOf(access *v1alpha1.CheckpointAccess, volumes []v1alpha1.ReplicatedVolume) string {
	sum := sha256.New()
	for i := range volumes {
		if v := &volumes[i]; slices.Contains(access.Spec.Volumes, v.Name) || slices.Contains(v.Status.VirtualMachines, access.Spec.VirtualMachine) {
			fmt.Fprintln(sum, v.Status.VolumeID)
			if v.Status.Source != nil {
				fmt.Fprintln(sum, v.Status.Source.Generation)
			}
		}
	}
	return fmt.Sprintf("%.8x", sum.Sum(nil))
}

// awaitTaken withdraws a checkpoint that is not Taken while its guest waits. Taken
// later, it would pass for a state that the guest has long left.
func (p *portal) awaitTaken(ctx context.Context, c *checkpoint) error {
	ctx, cancel := context.WithTimeout(ctx, takePatience)
	defer cancel()
	for pause := 10 * time.Millisecond; ; pause = min(pause+pause/4, 500*time.Millisecond) {
		switch {
		case c.DeletionTimestamp != nil:
			return refuse(http.StatusServiceUnavailable, "The checkpoint %s is being deleted: call again.", c.Name)
		case is(c, v1alpha1.ConditionFailed):
			p.withdraw(ctx, c)
			return refuse(http.StatusConflict, "The checkpoint failed. %s", explain(c, v1alpha1.ConditionFailed))
		case is(c, v1alpha1.ConditionTaken):
			return nil
		}
		if !ctxtime.Sleep(ctx, pause) {
			p.withdraw(ctx, c)
			return refuse(http.StatusGatewayTimeout, "The checkpoint was not taken within %v. %s", takePatience, explain(c, v1alpha1.ConditionTaken))
		}
		var fresh checkpoint
		if err := p.API.Get(ctx, client.ObjectKeyFromObject(c), &fresh); err == nil {
			*c = fresh
		} else if apierrors.IsNotFound(err) {
			return refuse(http.StatusServiceUnavailable, "The checkpoint %s was deleted: call again.", c.Name)
		}
	}
}

// withdraw spares a checkpoint that has just been taken, as another try of the call may have reported it.
func (p *portal) withdraw(ctx context.Context, seen *checkpoint) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), takePatience)
	defer cancel()
	for {
		var c checkpoint
		err := p.API.Get(ctx, client.ObjectKeyFromObject(seen), &c)
		if err == nil && c.UID == seen.UID && (is(&c, v1alpha1.ConditionFailed) || !is(&c, v1alpha1.ConditionTaken)) {
			err = p.API.Delete(ctx, &c, client.Preconditions{UID: &c.UID, ResourceVersion: &c.ResourceVersion})
		}
		if client.IgnoreNotFound(err) == nil {
			return
		}
		if !ctxtime.Sleep(ctx, 50*time.Millisecond) {
			p.Log.Error("cannot withdraw a checkpoint that its guest no longer waits for", "checkpoint", client.ObjectKeyFromObject(seen), "error", err)
			return
		}
	}
}

func explain(c *checkpoint, condition string) string {
	if found := meta.FindStatusCondition(c.Status.Conditions, condition); found != nil {
		return found.Message
	}
	return "No controller has looked at it."
}

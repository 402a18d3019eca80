// Package striped keeps a repository's objects on the agents' disks, as copies or
// Reed-Solomon shards.
//
// Each key ranks the members in its own order. An object goes to the first that
// take it, and stays there, so it may be anywhere and no index says where. That
// an object does not exist is known once all members but Config.Tolerance say so.
package striped

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/repository/shard"
	"github.com/godwit-storage/godwit/internal/repository/store"
)

const (
	// hedgeAfter is how long a read waits before it also asks the next member.
	hedgeAfter = 250 * time.Millisecond
	// grace is how long a member that can be done without is waited for.
	grace = time.Second
	// putPatience is how long a write waits before it tries the next member.
	putPatience = 5 * time.Second
	// patience is how long a member that is needed is waited for.
	patience = 30 * time.Second
	// suspectFor is how long a member that did not answer is asked last.
	suspectFor = 30 * time.Second
)

// Member is a node that may hold shards.
type Member struct {
	Node string `json:"node"`
	// Leaving takes no new shards, and Repair copies those it has to others.
	Leaving bool `json:"leaving,omitempty"`
}

// Config says where a repository's shards are.
type Config struct {
	// ID names the repository's folder on each node.
	ID string `json:"id"`
	// Epoch rises with every change of Members or Tolerance.
	Epoch   int64    `json:"epoch"`
	Members []Member `json:"members"`
	// Data and Parity count a bulk object's shards. Any other has Parity+1 copies.
	Data   int `json:"data"`
	Parity int `json:"parity"`
	// Tolerance is how many members each object can be read without.
	Tolerance int `json:"tolerance"`
}

// Store is a store.Store.
type Store struct {
	config Config
	agents *call.Client
	strict bool
}

// Open does no I/O.
func Open(c Config, agents *call.Client) (*Store, error) {
	if c.Data < 1 || c.Parity < 0 || c.Data+c.Parity > shard.MaxWidth || c.Tolerance < 0 || c.Tolerance > c.Parity {
		return nil, fmt.Errorf("%d data and %d parity shards with a tolerance of %d are impossible", c.Data, c.Parity, c.Tolerance)
	}
	return &Store{config: c, agents: agents}, nil
}

// Strict implements store.Store.
func (s *Store) Strict() store.Store { return &Store{config: s.config, agents: s.agents, strict: true} }

var errNoMembers = errors.New("no node is there to hold the repository")

func (s *Store) scope() shard.Scope {
	return shard.Scope{Repository: s.config.ID, Epoch: s.config.Epoch}
}

func (s *Store) tolerance() int {
	if s.strict {
		return 0
	}
	return s.config.Tolerance
}

func (s *Store) nodes() (all []string) {
	for _, m := range s.config.Members {
		all = append(all, m.Node)
	}
	return all
}

func (c Config) staying() (nodes []string) {
	for _, m := range c.Members {
		if !m.Leaving {
			nodes = append(nodes, m.Node)
		}
	}
	return nodes
}

// rank sorts nodes by rendezvous hashing, with the suspects last.
func (s *Store) rank(key string, nodes []string) []string {
	scores := make(map[string]uint64, len(nodes))
	for _, node := range nodes {
		sum := sha256.Sum256([]byte(node + "/" + key))
		scores[node] = binary.LittleEndian.Uint64(sum[:]) >> 1
		if s.suspect(node) {
			scores[node] |= 1 << 63
		}
	}
	slices.SortFunc(nodes, func(a, b string) int { return cmp.Compare(scores[a], scores[b]) })
	return nodes
}

// suspects holds when each member last failed to answer. It outlives a Store,
// since some callers open one for each call.
var suspects sync.Map

func (s *Store) suspect(node string) bool {
	since, ok := suspects.Load([2]string{s.config.ID, node})
	return ok && time.Since(since.(time.Time)) < suspectFor
}

func (s *Store) blame(node string) { suspects.Store([2]string{s.config.ID, node}, time.Now()) }

// post makes a request of one member, and returns the answer's body.
func (s *Store) post(ctx context.Context, limit time.Duration, node, path string, once bool, body ...[]byte) ([]byte, error) {
	limited, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	var reader io.Reader = new(net.Buffers(slices.Clone(body)))
	if once {
		reader = io.MultiReader(reader) // The transport cannot rewind this, so it does not send it again.
	}
	response, err := s.agents.Do(limited, node, http.MethodPost, path, reader)
	if err == nil {
		defer response.Body.Close()
		const maxAnswerBytes = 16 << 20
		answer := bytes.NewBuffer(make([]byte, 0, min(max(response.ContentLength, 0), maxAnswerBytes)+bytes.MinRead))
		if _, err = answer.ReadFrom(io.LimitReader(response.Body, maxAnswerBytes)); err == nil {
			suspects.Delete([2]string{s.config.ID, node})
			return answer.Bytes(), nil
		}
	}
	if _, refused := errors.AsType[*call.Error](err); !refused && ctx.Err() == nil {
		s.blame(node)
	}
	return nil, &nodeError{node, err}
}

// nodeError hides the refusal within it from callers, to whom its reason means nothing.
type nodeError struct {
	node  string
	cause error
}

func (e *nodeError) Error() string { return fmt.Sprintf("node %s: %v", e.node, e.cause) }

func reason(err error) string {
	if failure, ok := errors.AsType[*nodeError](err); ok {
		return call.Reason(failure.cause)
	}
	return ""
}

// IsStale reports whether a member knows a later epoch.
func IsStale(err error) bool { return reason(err) == shard.ReasonStale }

func ask[In, Out any](ctx context.Context, s *Store, node string, method call.Method[In, Out], in In) (out Out, err error) {
	body, err := json.Marshal(in)
	if err != nil {
		return out, err
	}
	if body, err = s.post(ctx, patience, node, string(method), s.strict && string(method) == string(shard.Delete), body); err != nil {
		return out, err
	}
	return out, json.Unmarshal(body, &out)
}

// gather asks nodes at once, and returns the answers and the failures by node. Once
// no more than spare are missing, those get a short grace, and suspects none. Their
// requests run on, since a late answer clears a suspect.
func gather[T any](ctx context.Context, s *Store, nodes []string, spare int, request func(context.Context, string) (T, error)) (map[string]T, map[string]error) {
	type result struct {
		node   string
		answer T
		err    error
	}
	results := make(chan result, len(nodes))
	for _, node := range nodes {
		go func() {
			answer, err := request(ctx, node)
			results <- result{node, answer, err}
		}()
	}
	answers, failures, waiting := map[string]T{}, map[string]error{}, slices.Clone(nodes)
	var expired <-chan time.Time
	for len(waiting) > 0 {
		if len(nodes)-len(answers) <= spare {
			if !slices.ContainsFunc(waiting, func(node string) bool { return !s.suspect(node) }) {
				break
			}
			if expired == nil {
				expired = time.After(grace)
			}
		}
		select {
		case r := <-results:
			waiting = slices.DeleteFunc(waiting, func(node string) bool { return node == r.node })
			if r.err != nil {
				failures[r.node] = r.err
			} else {
				answers[r.node] = r.answer
			}
		case <-expired:
			for _, node := range waiting {
				s.blame(node)
			}
			expired = nil
		}
	}
	for _, node := range waiting {
		failures[node] = &nodeError{node, errors.New("no answer")}
	}
	return answers, failures
}

// first returns the failure of the node with the lowest name, so that messages are stable.
func first(failures map[string]error) (err error) {
	lowest := ""
	for node, failure := range failures {
		if err == nil || node < lowest {
			lowest, err = node, failure
		}
	}
	return err
}

// Delete implements store.Store. It removes what it can reach even if it fails.
func (s *Store) Delete(ctx context.Context, keys ...string) error {
	const keysPerRequest = 200 // a node may sync a folder for each
	var failed error
	for batch := range slices.Chunk(keys, keysPerRequest) {
		_, failures := gather(ctx, s, s.nodes(), s.tolerance(), func(ctx context.Context, node string) (struct{}, error) {
			return ask(ctx, s, node, shard.Delete, shard.Keys{Scope: s.scope(), Keys: batch})
		})
		if failed = cmp.Or(failed, first(failures)); len(failures) > s.tolerance() {
			break
		}
	}
	return failed
}

// Inspect returns the state of each member that answers, and the failures of the others.
func (s *Store) Inspect(ctx context.Context) (map[string]shard.State, map[string]error) {
	return gather(ctx, s, s.nodes(), 0, func(ctx context.Context, node string) (shard.State, error) {
		return ask(ctx, s, node, shard.Inspect, s.scope())
	})
}

// Drop removes all that a node has of the repository.
func (s *Store) Drop(ctx context.Context, node string) error {
	_, err := ask(ctx, s, node, shard.Drop, s.scope())
	return err
}

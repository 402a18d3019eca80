package shard

import (
	"encoding/json"
	"fmt"
	"io"

	"github.com/godwit-storage/godwit/internal/call"
)

// Scope comes with every request. A node remembers the highest epoch that it has
// seen, and refuses lower ones: their senders may not know where objects are.
type Scope struct {
	Repository string `json:"repository"`
	Epoch      int64  `json:"epoch"`
}

// The reasons of refusals.
const (
	ReasonStale    = "StaleMembers"
	ReasonNotFound = "NotFound"
	ReasonDamaged  = "Damaged"
	ReasonFull     = "Full"
)

const (
	// PutPath takes what EncodePut returns, and gives a Stored for each shard.
	PutPath = "/shards/v1/put"
	// GetPath takes Keys with one key, and gives the shard.
	GetPath = "/shards/v1/get"

	// Has says which shards exist.
	Has call.Method[Keys, []bool] = "/shards/v1/has"
	// Delete removes shards durably.
	Delete call.Method[Keys, struct{}] = "/shards/v1/delete"
	// List gives a page of shards, in order.
	List call.Method[Query, Page] = "/shards/v1/list"
	// Inspect describes the node's part of a repository.
	Inspect call.Method[Scope, State] = "/shards/v1/inspect"
	// Drop removes the node's part of a repository.
	Drop call.Method[Scope, struct{}] = "/shards/v1/drop"
)

// Keys names shards.
type Keys struct {
	Scope
	Keys []string `json:"keys"`
}

// Depth says how closely a listing looks at each shard.
type Depth int

// With Headers or Contents, a shard that is found damaged is listed without a Header.
const (
	Names Depth = iota
	Headers
	Contents
)

// Query asks for the shards under Prefix whose keys come after After.
type Query struct {
	Scope
	Prefix string `json:"prefix"`
	After  string `json:"after"`
	Depth  Depth  `json:"depth"`
}

// Page is part of a listing.
type Page struct {
	Entries []Entry `json:"entries"`
	More    bool    `json:"more"`
}

// Entry is a shard in a listing.
type Entry struct {
	Key    string  `json:"key"`
	Bytes  int64   `json:"bytes"`
	Header *Header `json:"header,omitempty"`
}

// State describes a node's part of a repository.
type State struct {
	// Run changes whenever the node may have lost shards.
	Run       string `json:"run"`
	UsedBytes int64  `json:"usedBytes"`
	Full      bool   `json:"full"`
}

// Item is a shard to store.
type Item struct {
	Key string `json:"key"`
	// Urgent is stored past the node's limit.
	Urgent bool `json:"urgent,omitempty"`
	// Replace gives up another shard of the same stripe, which a node otherwise keeps.
	Replace bool   `json:"replace,omitempty"`
	Bytes   int    `json:"bytes"`
	Shard   []byte `json:"-"`
}

// Stored says which shard of the stripe the node now has, durably.
type Stored struct {
	Index int `json:"index"`
}

// The limits of one put.
const (
	MaxPutItems = 256
	MaxPutBytes = 32 << 20

	maxPutHeadBytes = 1 << 20
)

type putHead struct {
	Scope
	Items []Item `json:"items"`
}

// EncodePut returns the length of a head in JSON, the head, and the shards. They are
// not joined: Go cannot interrupt so long a copy, and its collector would wait for
// that while it holds up every volume on the node.
func EncodePut(scope Scope, items []Item) ([][]byte, error) {
	parts := [][]byte{nil, nil}
	for i := range items {
		items[i].Bytes = len(items[i].Shard)
		parts = append(parts, items[i].Shard)
	}
	head, err := json.Marshal(putHead{scope, items})
	parts[0], parts[1] = le.AppendUint32(nil, uint32(len(head))), head
	return parts, err
}

// DecodePut is the inverse of EncodePut.
func DecodePut(r io.Reader) (Scope, []Item, error) {
	read := func(n, limit int) ([]byte, error) {
		if n < 0 || n > limit {
			return nil, fmt.Errorf("a part of %d bytes is past the limit of %d", n, limit)
		}
		b := make([]byte, n)
		_, err := io.ReadFull(r, b)
		return b, err
	}
	var head putHead
	b, err := read(4, 4)
	if err == nil {
		b, err = read(int(le.Uint32(b)), maxPutHeadBytes)
	}
	if err == nil {
		err = json.Unmarshal(b, &head)
	}
	if err == nil && len(head.Items) > MaxPutItems {
		err = fmt.Errorf("%d shards are past the limit of %d", len(head.Items), MaxPutItems)
	}
	for i, left := 0, MaxPutBytes; err == nil && i < len(head.Items); i++ {
		item := &head.Items[i]
		item.Shard, err = read(item.Bytes, min(left, MaxBytes))
		left -= item.Bytes
	}
	if err != nil {
		return Scope{}, nil, fmt.Errorf("read shards: %w", err)
	}
	return head.Scope, head.Items, nil
}

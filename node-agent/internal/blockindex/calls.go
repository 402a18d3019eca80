package blockindex

import (
	"context"
	"fmt"
	"net/http"

	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/node-agent/internal/fingerprint"
)

// The calls between agents. The caller names the images, and so decides the scope.
const (
	findCall call.Method[question, answer] = "/v1/index/find"
	readCall call.Download[[]run]          = "/v1/index/read"
)

const (
	printBytes = len(fingerprint.Print{})
	unitSize   = fingerprint.UnitSize
	// maxReadUnits bounds one read.
	maxReadUnits = 1024
)

type question struct {
	Keys   []string `json:"keys"`
	Prints []byte   `json:"prints"`
}

// answer has an index into Keys, or -1, and an offset for each print.
type answer struct {
	Keys    []int   `json:"keys"`
	Offsets []int64 `json:"offsets"`
}

// run is units that follow each other in an image.
type run struct {
	Key    string `json:"key"`
	Offset int64  `json:"offset"`
	Units  int    `json:"units"`
}

// Handle makes mux answer the other nodes.
func (s *Service) Handle(mux *http.ServeMux) {
	findCall.Handle(mux, func(ctx context.Context, q question) (answer, error) { return s.find(ctx, q), nil })
	readCall.Handle(mux, func(ctx context.Context, runs []run) ([]byte, error) {
		total := 0
		for _, r := range runs {
			if r.Units < 1 || r.Units > maxReadUnits-total {
				return nil, fmt.Errorf("a read is of 1 to %d units", maxReadUnits)
			}
			total += r.Units
		}
		units := make([]byte, total*unitSize)
		s.read(ctx, runs, units)
		return units, nil
	})
}

func (s *Service) find(ctx context.Context, q question) answer {
	_, shelves, _ := s.current()
	var tables []*fingerprint.Table
	var keys []int
	for i, key := range q.Keys {
		for _, table := range shelves[key].tables() {
			tables, keys = append(tables, table), append(keys, i)
		}
	}
	prints := make([]fingerprint.Print, len(q.Prints)/printBytes)
	for i := range prints {
		prints[i] = fingerprint.Print(q.Prints[i*printBytes:])
	}
	a := answer{make([]int, len(prints)), make([]int64, len(prints))}
	for i, hit := range s.searcher.Search(ctx, tables, prints) {
		if a.Keys[i] = -1; hit.Table >= 0 {
			a.Keys[i], a.Offsets[i] = keys[hit.Table], hit.Offset
		}
	}
	return a
}

// read leaves alone what it cannot read.
func (s *Service) read(ctx context.Context, runs []run, units []byte) {
	_, shelves, _ := s.current()
	var reader fingerprint.Reader
	for _, r := range runs {
		length := int64(r.Units * unitSize)
		if reader.Image = shelves[r.Key].served(); reader.Image != nil && r.Offset >= 0 && r.Offset <= reader.Image.Size()-length {
			if content, err := reader.Range(ctx, r.Offset, r.Offset+length); err == nil {
				copy(units, content)
			}
		}
		units = units[length:]
	}
}

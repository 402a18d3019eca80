package call

import (
	"context"
	"testing"
)

// A call gains fields from one release to the next, and keeps its path while zero means "as before".
func TestEitherSideMayKnowMoreFields(t *testing.T) {
	type older struct{ Name string }
	type newer struct {
		Name  string
		Added int
	}
	a := newAgent(t)
	Method[older, older]("/older").Handle(a.mux, func(_ context.Context, in older) (older, error) { return in, nil })
	Method[newer, newer]("/newer").Handle(a.mux, func(_ context.Context, in newer) (newer, error) { return newer{in.Name, in.Added + 1}, nil })
	if got, err := Method[newer, newer]("/older").Call(t.Context(), a.client, "a", newer{"db", 7}); err != nil || got != (newer{Name: "db"}) {
		t.Errorf("an older agent answered %+v, %v", got, err)
	}
	if got, err := Method[older, older]("/newer").Call(t.Context(), a.client, "a", older{"db"}); err != nil || got.Name != "db" {
		t.Errorf("a newer agent answered %+v, %v", got, err)
	}
}

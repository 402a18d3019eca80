package engine

import (
	"context"
	"testing"
	"testing/synctest"
)

func TestPerReignKeepsAValueUntilItsReignEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, end := context.WithCancel(t.Context())
		first, second := &Reign{Context: ctx}, &Reign{Context: t.Context()}
		var values PerReign[int]
		create := func() *int { return new(int) }
		if values.Get(first, func() *int { return nil }) != nil {
			t.Error("got a value that was not made")
		}
		a, b := values.Get(first, create), values.Get(second, create)
		if a == nil || a == b || values.Get(first, create) != a {
			t.Error("each reign does not have one value of its own")
		}
		end()
		synctest.Wait()
		if values.Peek(first) != nil || values.Peek(second) != b {
			t.Error("the end of a reign did not drop just its value")
		}
	})
}

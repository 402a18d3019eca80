package controllers

import (
	"context"
	"testing"

	"github.com/godwit-storage/godwit/internal/kubeapi/apitest"
)

func TestLeadsAgainAfterAnOutage(t *testing.T) {
	c := newCluster(t)
	var outage apitest.Outage
	config := outage.Affecting(c.As("godwit-controller"))
	terms := make(chan context.Context, 16)
	c.background(func(ctx context.Context) {
		err := lead(ctx, config, c.options(), func(ctx context.Context) error {
			terms <- ctx
			<-ctx.Done()
			return nil
		})
		if err != nil {
			t.Error(err)
		}
	})
	first := <-terms
	outage.Begin()
	<-first.Done()
	outage.End()
	<-terms
}

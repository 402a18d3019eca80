package controllers

import (
	"testing"
	"time"

	"github.com/godwit-storage/godwit/internal/kubeapi"
)

func TestHeartbeatsIgnoreSkewAndOutages(t *testing.T) {
	start := time.Now()
	h := newHeartbeats(start)
	at := func(seconds int) time.Time { return start.Add(time.Duration(seconds) * time.Second) }

	if h.observe("a", at(-3600), at(0)) || h.silence("a", at(1)) != time.Second {
		t.Error("a lease from before the term must show no life, and count no silence from before it")
	}
	if !h.observe("a", at(-3598), at(2)) {
		t.Error("a renewal from a clock an hour behind was not heard")
	}
	if h.observe("a", at(-3598), at(2).Add(kubeapi.LeaseDuration)) || h.silence("a", at(62)) != time.Minute {
		t.Error("an unchanged lease was heard")
	}
	if !h.observe("b", at(0), at(1)) || h.observe("c", at(3600), at(1)) {
		t.Error("a first sight must count only if it is fresh")
	}
}

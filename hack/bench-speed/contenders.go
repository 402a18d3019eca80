package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
)

// store keeps one disk's data.
type store interface {
	// direct is the shortest way to it.
	direct() endpoint
	dropCache(context.Context) error
}

// contender is a store, or another way to the store of an earlier contender.
type contender struct {
	name string
	// label is for the chart, which leaves out those that have none.
	label string
	open  func(context.Context, *lab) (store, error)

	via   string
	reach func(context.Context, *lab, store) (endpoint, error)
	// jobs limits the contender to some.
	jobs []job

	programs []string
	root     bool
}

const (
	bareDisk     = "disk"
	cephRBD      = "ceph"
	nbdkit       = "nbdkit"
	nbdkitDevice = "nbdkit-device"
	qemuNBD      = "qemu-nbd"
	godwit       = "godwit-2"
	godwitRemote = "godwit-2-remote"
	godwitDevice = "godwit-2-device"
)

var contenders = []contender{
	{name: bareDisk, open: openDisk},
	{name: cephRBD, label: "Ceph RBD, 2 copies", open: openCeph, root: true,
		programs: []string{"ceph-mon", "ceph-osd", "monmaptool", "ceph", "rbd", "nsenter", "ip"}},
	{name: nbdkit, label: "nbdkit, 1 copy", open: openNbdkit, programs: []string{"nbdkit"}},
	{name: nbdkitDevice, via: nbdkit, reach: loopOverNbdfuse, jobs: []job{randWrite, randRead}, root: true,
		programs: []string{"nbdkit", "nbdfuse", "losetup"}},
	{name: qemuNBD, label: "qemu-nbd, 1 copy", open: openQemuNBD, programs: []string{"qemu-nbd"}},
	{name: godwit, label: "Godwit, 2 copies", open: openGodwit(2)},
	{name: godwitRemote, via: godwit, reach: throughOutsider, jobs: []job{randWrite, flushWrite, randRead, seqWrite, seqRead}},
	{name: godwitDevice, via: godwit, reach: publishToPod, jobs: []job{randWrite, randRead}, root: true},
	{name: "godwit-1", open: openGodwit(1)},
	{name: "godwit-3", open: openGodwit(3)},
}

// runs reports whether the flags ask for a job of this contender.
func (c contender) runs(j job) bool {
	chosen := chosenContenders[c.name] || c.name == cephRBD && *withCeph || c.name != cephRBD && len(chosenContenders) == 0
	return chosen && (len(chosenJobs) == 0 || chosenJobs[j.name]) &&
		(c.jobs == nil || slices.ContainsFunc(c.jobs, func(own job) bool { return own.name == j.name }))
}

// entrant is a contender that is ready for fio.
type entrant struct {
	contender
	endpoint
}

// team is the entrants that share a store, and so its preparation.
type team struct {
	store
	entrants []entrant
	filled   bool
}

func (t *team) runs(some ...job) bool {
	return slices.ContainsFunc(t.entrants, func(e entrant) bool { return slices.ContainsFunc(some, e.runs) })
}

// enter sets up the contenders that the flags ask for.
func (l *lab) enter(ctx context.Context) ([]*team, error) {
	var chosen []contender
	var lacks error
	for _, c := range contenders {
		switch {
		case !slices.ContainsFunc(jobs, c.runs):
		case c.root && os.Geteuid() != 0 && (c.name == cephRBD || chosenContenders[c.name]):
			lacks = errors.Join(lacks, fmt.Errorf("%s needs root", c.name))
		case c.root && os.Geteuid() != 0:
			fmt.Printf("warning: %s is left out, as it needs root\n", c.name)
		default:
			chosen, lacks = append(chosen, c), errors.Join(lacks, require(c.programs...))
		}
	}
	if len(chosen) == 0 && lacks == nil {
		lacks = errors.New("none of those contenders runs any of those jobs")
	}
	if lacks == nil && slices.ContainsFunc(chosen, func(c contender) bool { return c.name == godwitDevice }) {
		lacks = l.enableDevices(ctx)
	}
	if lacks != nil {
		return nil, lacks
	}
	var teams []*team
	for _, owner := range contenders {
		members := slices.DeleteFunc(slices.Clone(chosen), func(c contender) bool { return c.name != owner.name && c.via != owner.name })
		if owner.open == nil || len(members) == 0 {
			continue
		}
		t, err := l.newTeam(ctx, owner, members)
		if err != nil {
			return nil, fmt.Errorf("set up %s: %w", owner.name, err)
		}
		teams = append(teams, t)
	}
	return teams, nil
}

func (l *lab) newTeam(ctx context.Context, owner contender, members []contender) (*team, error) {
	s, err := owner.open(ctx, l)
	if err != nil {
		return nil, err
	}
	t := &team{store: s}
	for _, c := range members {
		e := s.direct()
		if c.reach != nil {
			if e, err = c.reach(ctx, l, s); err != nil {
				return nil, fmt.Errorf("%s: %w", c.name, err)
			}
		}
		t.entrants = append(t.entrants, entrant{c, e})
	}
	return t, nil
}

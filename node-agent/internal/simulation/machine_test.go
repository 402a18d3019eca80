package simulation

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/disk/memdisk"
	"github.com/godwit-storage/godwit/node-agent/internal/host"
	"github.com/godwit-storage/godwit/node-agent/internal/replica"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

const volumeName = "volume"

// machine is a node. Its disk and boot outlast its agent's process.
type machine struct {
	w       *world
	index   int
	node    rep.Node
	disk    *memdisk.Disk
	boots   int
	process *process
	// survivor is a guest that has outlived its agent.
	survivor *guest
	// lostAt is the last time that the disk may have lost unsynced data.
	lostAt       time.Duration
	failingSyncs bool
	// foldersSync spares folders when syncs fail.
	foldersSync bool
	// replica is the last ID that the agent reported for a copy that still exists.
	replica rep.ReplicaID
}

func newMachine(w *world, index int) *machine {
	return &machine{w: w, index: index, node: rep.Node(fmt.Sprintf("n%d", index)), disk: memdisk.New(0)}
}

func (m *machine) home() (*replica.Home, error) {
	home := &replica.Home{FS: m.disk, Dir: "/pool", Log: m.w.log, Boot: fmt.Sprint("boot ", m.boots), PartBytes: m.w.partBytes}
	var err error
	home.Pool, err = blocklog.NewPool(machineFS{m.disk, m}, home.Dir, m.w.pool)
	return home, err
}

type machineFS struct {
	*memdisk.Disk
	m *machine
}

func (fs machineFS) SyncDir(path string) error {
	if fs.m.foldersSync {
		fs.FailSyncs(false)
		defer fs.FailSyncs(fs.m.failingSyncs)
	}
	return fs.Disk.SyncDir(path)
}

func (m *machine) start() {
	if m.process != nil {
		return
	}
	w := m.w
	home, err := m.home()
	if errors.Is(err, blocklog.ErrNoSpace) {
		w.after(time.Second, m.start) // a new disk that is too full even for the pool's folder
		return
	}
	if err != nil {
		w.fail("%s cannot start: %v", m.node, err)
	}
	w.tell("%s starts", m.node)
	p := &process{machine: m, started: w.now, rate: 0.98 + 0.04*w.rng.Float64(), timer: rep.Never}
	log := slog.New(slog.NewTextHandler(p, &slog.HandlerOptions{Level: slog.LevelWarn, ReplaceAttr: withoutTime}))
	p.host = host.New(p, host.Options{Node: m.node, Name: volumeName, Home: home, LedgerDir: "/attachments", Limits: w.limits, Log: log})
	m.process = p
	w.api.notify(p)
}

func withoutTime(_ []string, a slog.Attr) slog.Attr {
	if a.Key == slog.TimeKey {
		return slog.Attr{}
	}
	return a
}

// end stops the process. Its kernel resets its connections if it is still there to do so.
func (m *machine) end(reset bool) {
	if p := m.process; p != nil {
		m.process = nil
		for _, e := range slices.Clone(p.ends) {
			e.close(reset)
		}
	}
	m.failingSyncs = false
}

func (m *machine) kill() {
	m.w.tell("%s is killed", m.node)
	if p := m.process; p != nil && p.guest != nil {
		m.survivor = p.guest
	}
	m.end(true)
	m.disk = m.disk.Kill()
}

func (m *machine) cutPower() {
	m.w.tell("%s loses power", m.node)
	m.end(false)
	m.survivor = nil
	m.disk, m.boots, m.lostAt = m.disk.PowerCut(m.w.rng), m.boots+1, m.w.now
}

func (m *machine) wipe() {
	m.w.tell("%s is wiped", m.node)
	m.end(m.w.chance(50))
	m.survivor = nil
	m.disk, m.boots, m.replica = memdisk.New(0), m.boots+1, 0
}

func (m *machine) failSyncs(fail bool) {
	m.w.tell("%s: syncs fail: %t", m.node, fail)
	m.disk.FailSyncs(fail)
	m.failingSyncs = fail
}

// process is one run of an agent. It drives its Host as the engine does.
type process struct {
	*machine
	host    *host.Host
	started time.Duration
	// rate is how fast its clock runs.
	rate float64

	mailbox []func()
	turning bool
	timer   time.Duration
	// A frozen process does nothing. A stuck one still answers heartbeats.
	frozenUntil, stuckUntil time.Duration

	// ends are its open connections, and links those that the Host has been told of.
	ends, links []*end
	report      host.Report
	watched     uint64
	guest       *guest
}

func (p *process) alive() bool { return p.process == p }

// Write puts the Host's warnings into the story.
func (p *process) Write(line []byte) (int, error) {
	p.w.tell("%s: %s", p.node, strings.TrimSpace(string(line)))
	if strings.Contains(string(line), "bug:") {
		p.w.fail("%s found a bug", p.node)
	}
	return len(line), nil
}

// later runs something in the process after a while, once it is not frozen.
func (p *process) later(d time.Duration, run func()) {
	p.w.after(d, func() {
		if wait := p.frozenUntil - p.w.now; wait > 0 {
			p.later(wait, run)
		} else if p.alive() {
			run()
		}
	})
}

func (p *process) post(event func()) {
	p.mailbox = append(p.mailbox, event)
	if !p.turning {
		p.turning = true
		p.later(p.w.delay()/4, p.turn)
	}
}

func (p *process) turn() {
	if wait := p.stuckUntil - p.w.now; wait > 0 {
		p.later(wait, p.turn)
		return
	}
	events := p.mailbox
	p.mailbox, p.turning = nil, false
	for _, event := range events {
		event()
	}
	for _, e := range p.links {
		if e.renewed != 0 {
			p.host.Renewed(e.far.p.node, e.renewed)
		}
	}
	if wake := p.host.Settle(); wake < p.timer {
		p.timer = wake
		p.later(time.Duration(float64(wake-p.Now())/p.rate)+us, func() {
			if p.timer == wake {
				p.timer = rep.Never
				p.post(func() {})
			}
		})
	}
}

func (p *process) Now() rep.Time  { return rep.Time(float64(p.w.now-p.started)*p.rate) + 1 }
func (p *process) Random() uint64 { return p.w.rng.Uint64() | 1 }

func (p *process) Go(class host.Class, work func() func()) {
	d := p.w.delay()
	if class != host.Reading {
		d *= 5
	}
	p.later(d, func() {
		if p.failingSyncs {
			p.lostAt = p.w.now
		}
		then := work()
		p.later(p.w.delay(), func() { p.post(then) })
	})
}

func (p *process) Throttle(_ int, then func()) { p.later(20*p.w.delay(), func() { p.post(then) }) }

func (p *process) Report(r host.Report) {
	p.report = r
	if r.Replica != 0 {
		p.replica = r.Replica
	}
	if r.Fault != "" {
		p.lostAt = p.w.now
	}
}

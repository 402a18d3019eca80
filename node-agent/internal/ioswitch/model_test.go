package ioswitch

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	payload "github.com/godwit-storage/godwit/node-agent/internal/buffer"
	"github.com/godwit-storage/godwit/node-agent/internal/disk/memdisk"
	"github.com/godwit-storage/godwit/node-agent/internal/replica"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

var seeds = flag.Uint64("seeds", 4, "how many runs of the model to make")

const (
	diskBytes = 16 * blockSize
	runSteps  = 50
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newHome(t testing.TB, fs *memdisk.Disk, boot string) *replica.Home {
	pool, err := blocklog.NewPool(fs, "/pool", blocklog.PoolOptions{Reserve: 64 << 10})
	must(t, err)
	return &replica.Home{FS: fs, Dir: "/pool", Pool: pool, Boot: boot, PartBytes: 4 * blockSize, Log: blocklog.Options{SegmentBytes: 256 << 10}}
}

// write is a VM's request. Nil data stands for zeros.
type write struct {
	offset, length int64
	data           []byte
}

func (w write) applyTo(image []byte) {
	clear(image[w.offset:][:w.length])
	copy(image[w.offset:], w.data)
}

// volume is one disk of the pair, beside what each VM has seen on it.
type volume struct {
	*Disk
	primary, secondary  *replica.Store
	pvm, svm, committed []byte
	// inFlight are changes on their way, and echoes writes that the secondary VM has yet to make too.
	inFlight []rep.Change
	echoes   []write
	loans    []loan
	stored   int
}

// pair runs real logs on disks that can lose power.
type pair struct {
	*Switch
	t       testing.TB
	rng     *rand.Rand
	fs      *memdisk.Disk
	budget  *Budget
	volumes []*volume
}

func newPair(t testing.TB, seed uint64, disks int, budget *Budget) *pair {
	p := &pair{t: t, rng: rand.New(rand.NewPCG(seed, 1)), fs: memdisk.New(0), budget: budget}
	near, far := newHome(t, memdisk.New(0), "boot"), newHome(t, p.fs, "boot")
	var all []*Disk
	for i := range disks {
		v, name := &volume{pvm: make([]byte, diskBytes)}, fmt.Sprint("disk-", i)
		var err error
		v.primary, err = near.Create(name, 1)
		must(t, err)
		v.secondary, err = far.Create(name, 2)
		must(t, err)
		must(t, v.primary.Lead(1))
		p.writePrimary(v, p.randomWrite())
		catchUp(t, v.secondary, v.primary)
		v.inFlight, v.svm, v.committed = nil, slices.Clone(v.pvm), slices.Clone(v.pvm)
		v.Disk = NewDisk(name, v.secondary, func(use func(*replica.Store) error) error { return use(v.secondary) }, budget)
		must(t, v.secondary.Hold())
		must(t, v.secondary.Log().Sync())
		p.volumes, all = append(p.volumes, v), append(all, v.Disk)
	}
	p.Switch = New(all)
	return p
}

// catchUp is the ordinary one, which goes by histories and stamps alone.
func catchUp(t testing.TB, follower, leader *replica.Store) {
	t.Helper()
	state := leader.State()
	must(t, follower.Follow(state.Head.Epoch, state.History))
	for next := block(0); next < blocklog.Blocks; {
		r, err := follower.Plan(0)
		must(t, err)
		part, _, err := leader.Sweep(r)
		must(t, err)
		must(t, leader.Trim(&part, state.Head.Seq))
		must(t, follower.Fill(part))
		next = part.Next
	}
	must(t, follower.Commit(rep.Summary{Head: state.Head, Size: state.Size}))
}

func (p *pair) randomWrite() (w write) {
	unit := []int64{blockio.SectorSize, blockSize, blockSize}[p.rng.IntN(3)]
	w.offset = p.rng.Int64N(diskBytes/unit) * unit
	w.length = min((1+p.rng.Int64N(4*blockSize/unit))*unit, diskBytes-w.offset)
	if p.rng.IntN(5) > 0 {
		w.data = bytes.Repeat([]byte{byte(1 + p.rng.IntN(255))}, int(w.length))
	}
	return w
}

func (p *pair) writePrimary(v *volume, w write) {
	r := rep.Request{Op: blockio.Zero, Offset: w.offset, Length: w.length}
	if w.data != nil {
		r.Op, r.Data = blockio.Write, payload.Get(len(w.data))
		copy(r.Data.B, w.data)
	}
	_, change, err := v.primary.Write([]rep.Request{r}, diskBytes)
	must(p.t, err)
	change.Records = slices.Clone(change.Records)
	for i := range change.Records {
		change.Records[i].Sums = slices.Clone(change.Records[i].Sums)
	}
	v.inFlight = append(v.inFlight, change)
	w.applyTo(v.pvm)
}

func (p *pair) writeSecondary(v *volume, w write) {
	must(p.t, v.Write(w.offset, w.length, w.data))
	w.applyTo(v.svm)
}

func (p *pair) deliver(v *volume, n int) {
	for ; n > 0 && len(v.inFlight) > 0; n, v.inFlight = n-1, v.inFlight[1:] {
		must(p.t, v.Forward(v.inFlight[0]))
	}
}

// advanceMerge takes the newest loan one step further, so that loans overtake each other.
func (p *pair) advanceMerge(v *volume) {
	switch last := len(v.loans) - 1; {
	case last < 0:
	case v.stored > 0:
		v.settle(v.loans[last], nil)
		v.loans, v.stored = v.loans[:last], 0
	default:
		must(p.t, v.storeEqual(v.loans[last]))
		v.stored = 1
	}
}

func (p *pair) endMerges() {
	for _, v := range p.volumes {
		for len(v.loans) > 0 {
			p.advanceMerge(v)
		}
	}
}

func (p *pair) seal() {
	var heads []rep.Position
	behind := false
	for _, v := range p.volumes {
		heads, behind = append(heads, v.primary.State().Head), behind || len(v.inFlight) > 0
	}
	if err := p.Seal(heads); behind != errors.Is(err, ErrBehind) {
		p.t.Fatalf("seal with changes in flight %t: %v", behind, err)
	}
	for _, v := range p.volumes {
		p.deliver(v, len(v.inFlight))
	}
	must(p.t, p.Seal(heads))
	p.endMerges()
}

func (p *pair) takeStep() {
	v := p.volumes[p.rng.IntN(len(p.volumes))]
	switch n := p.rng.IntN(100); {
	case n < 25:
		w := p.randomWrite()
		p.writePrimary(v, w)
		v.echoes = append(v.echoes, w)
	case n < 45 && len(v.echoes) > 0:
		p.writeSecondary(v, v.echoes[0])
		v.echoes = v.echoes[1:]
	case n < 50:
		p.writeSecondary(v, p.randomWrite())
	case n < 68:
		p.deliver(v, 1+p.rng.IntN(3))
	case n < 78 && v.stored == 0:
		v.loans = append(v.loans, v.lend())
	case n < 92:
		p.advanceMerge(v)
	case n < 96:
		must(p.t, v.log.Maintain(true))
		must(p.t, v.log.Sync())
	default:
		p.seal()
		must(p.t, p.Commit())
		for _, v := range p.volumes {
			v.svm, v.committed, v.echoes = slices.Clone(v.pvm), slices.Clone(v.pvm), nil
		}
		if used := p.budget.Used(); used != 0 {
			p.t.Fatalf("%d bytes are buffered after a commit", used)
		}
	}
}

func (p *pair) checkRunning() {
	for _, v := range p.volumes {
		seen := make([]byte, diskBytes)
		must(p.t, v.Read(0, seen))
		if !bytes.Equal(seen, v.svm) {
			p.t.Fatal("the secondary VM reads what it did not write")
		}
		inMemory := int64(0)
		for _, b := range []*buffer{&v.Disk.pvm, &v.Disk.svm} {
			for _, e := range b.blocks {
				if e.page != nil {
					inMemory += blockSize
				}
			}
		}
		if used := v.used.Load(); inMemory > used || used > p.budget.VolumeBytes || p.budget.Used() > p.budget.NodeBytes {
			p.t.Fatalf("%d bytes in pages, %d counted and %d on the node, under %+v", inMemory, used, p.budget.Used(), p.budget)
		}
	}
}

// reboot ends the secondary's node, and opens its copies one at a time, with more
// crashes between them.
func (p *pair) reboot() {
	for i, v := range slices.Backward(slices.Concat(p.volumes, p.volumes)) {
		if i >= len(p.volumes)-1 {
			if p.rng.IntN(2) == 0 {
				p.fs = p.fs.Kill()
			} else {
				p.fs = p.fs.PowerCut(p.rng)
			}
		}
		var err error
		v.secondary, err = newHome(p.t, p.fs, "next").Open(v.name, false)
		must(p.t, err)
	}
}

func content(t testing.TB, s *replica.Store) []byte {
	data, newest, err := s.Read(0, diskBytes)
	must(t, err)
	if head := s.State().Head.Seq; newest > head {
		t.Fatalf("a block has the stamp %d, above the head %d", newest, head)
	}
	staged, _, err := s.Log().Head().Extents(rep.VolumeBlocks, blocklog.Blocks, 2)
	must(t, err)
	if len(staged) != 1 || staged[0].Kind != blocklog.Zero {
		t.Fatalf("the stage still holds %v", staged)
	}
	return data.B
}

// promote makes the secondary's copies lead, and requires all to be in one of the
// states. The old primary's copies must then catch up with them.
func (p *pair) promote(states ...func(*volume) []byte) {
	for _, v := range p.volumes {
		must(p.t, v.secondary.Lead(2))
		states = slices.DeleteFunc(states, func(state func(*volume) []byte) bool { return !bytes.Equal(content(p.t, v.secondary), state(v)) })
		if catchUp(p.t, v.primary, v.secondary); !bytes.Equal(content(p.t, v.primary), content(p.t, v.secondary)) {
			p.t.Fatal("the old primary's copy differs from the survivor's after a catch-up")
		}
	}
	if len(states) == 0 {
		p.t.Fatal("the secondary's disks are not together in a state that they may be in")
	}
}

// rejoin has the primary go on alone, and mend the secondary's copies.
func (p *pair) rejoin() {
	for _, v := range p.volumes {
		if catchUp(p.t, v.secondary, v.primary); !bytes.Equal(content(p.t, v.secondary), v.pvm) {
			p.t.Fatal("the secondary's copy differs from the primary VM's disk after a catch-up")
		}
	}
}

func asPVM(v *volume) []byte       { return v.pvm }
func asSVM(v *volume) []byte       { return v.svm }
func asCommitted(v *volume) []byte { return v.committed }

// crashIn cuts a step short. If that reported success, the disks must be in its state.
func (p *pair) crashIn(step func() error, state func(*volume) []byte) {
	p.fs.CrashAfter(p.rng.IntN(12 * len(p.volumes)))
	err := step()
	if p.reboot(); p.rng.IntN(3) == 0 {
		p.rejoin()
	} else if err == nil {
		p.promote(state)
	} else {
		p.promote(state, asCommitted)
	}
}

var failures = []struct {
	name   string
	happen func(*pair)
}{
	{"the primary dies", func(p *pair) {
		must(p.t, p.Failover())
		p.promote(asSVM)
	}},
	{"the primary dies in a checkpoint, and then the survivor's power fails", func(p *pair) {
		p.seal()
		must(p.t, p.Failover())
		p.reboot()
		p.promote(asSVM)
	}},
	{"the secondary's node dies, and is promoted without its VM", func(p *pair) {
		p.reboot()
		p.promote(asCommitted)
	}},
	{"the secondary VM dies", func(p *pair) {
		if p.Close(); p.Failover() == nil {
			p.t.Fatal("failed over without the buffers")
		}
		p.rejoin()
	}},
	{"the secondary fails over, but the primary wins", func(p *pair) {
		must(p.t, p.Failover())
		p.writePrimary(p.volumes[0], p.randomWrite())
		p.rejoin()
	}},
	{"the secondary's node dies in a commit", func(p *pair) {
		p.seal()
		p.crashIn(p.Commit, asPVM)
	}},
	{"the secondary's node dies in a failover", func(p *pair) { p.crashIn(p.Failover, asSVM) }},
}

// Each seed is a run of both VMs' writes, merges and checkpoints. It is repeated
// for every failure after every step.
func TestSurvivorsDiskIsWhatItsVMSaw(t *testing.T) {
	var total Stats
	for seed := range *seeds {
		// Four seeds have one disk and two, each with room and without.
		limit := []int64{1 << 20, 12 * blockSize}[seed/2%2]
		for steps := range runSteps + 1 {
			for _, failure := range failures {
				p := newPair(failing{t, fmt.Sprintf("seed %d, %s after step %d", seed, failure.name, steps)},
					seed, 1+int(seed%2), &Budget{VolumeBytes: limit, NodeBytes: limit * 3 / 2})
				for range steps {
					p.takeStep()
				}
				p.checkRunning()
				p.endMerges()
				stats := p.volumes[0].Stats()
				total.MergedBlocks, total.SpilledBlocks = total.MergedBlocks+stats.MergedBlocks, total.SpilledBlocks+stats.SpilledBlocks
				failure.happen(p)
				if p.Close(); p.budget.Used() != 0 {
					p.t.Fatalf("%d bytes are left in the budget", p.budget.Used())
				}
			}
		}
	}
	if total.MergedBlocks == 0 || total.SpilledBlocks == 0 {
		t.Errorf("the runs did not both merge and spill: %+v", total)
	}
}

// failing names the run in its failures.
type failing struct {
	testing.TB
	run string
}

func (f failing) Fatal(args ...any) {
	f.Helper()
	f.TB.Fatalf("%s: %s", f.run, fmt.Sprint(args...))
}

func (f failing) Fatalf(format string, args ...any) {
	f.Helper()
	f.Fatal(fmt.Sprintf(format, args...))
}

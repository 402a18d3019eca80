package main

import (
	"fmt"
	"io"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"
	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"
	"golang.org/x/term"
)

// lineEvery is how often progress is printed where there is no terminal.
const lineEvery = 5 * time.Second

// progress shows the steps of a command: as bars on a terminal, and as lines elsewhere.
type progress struct {
	mu  sync.Mutex
	out io.Writer
	// terminal is nil if there is none.
	terminal *mpb.Progress
	bars     []*mpb.Bar
}

func quietFlag(cmd *cobra.Command, quiet *bool) {
	cmd.Flags().BoolVarP(quiet, "quiet", "q", false, "print nothing but errors")
}

func newProgress(out io.Writer, quiet bool) *progress {
	if quiet {
		return &progress{out: io.Discard}
	}
	if file, ok := out.(*os.File); ok && term.IsTerminal(int(file.Fd())) {
		terminal := mpb.New(mpb.WithOutput(out), mpb.WithWidth(40))
		return &progress{out: terminal, terminal: terminal}
	}
	return &progress{out: out}
}

// step returns the function that reports on one. A negative total is not known.
func (p *progress) step(verb string) func(done, total int64) {
	var bar *mpb.Bar
	var printed time.Time
	return func(done, total int64) {
		p.mu.Lock()
		defer p.mu.Unlock()
		if p.terminal != nil {
			if bar == nil {
				bar = p.addBar(verb, total)
			}
			bar.SetCurrent(done)
		} else if done == total || time.Since(printed) >= lineEvery {
			printed = time.Now()
			fmt.Fprintf(p.out, "%s: %s\n", verb, portion(done, total))
		}
	}
}

// phases returns the function that reports on work whose name and total change as it goes.
func (p *progress) phases() func(phase string, done, total int64, remark string) {
	var (
		bar          *mpb.Bar
		name, figure atomic.Value
		printed      time.Time
	)
	show := func(text *atomic.Value, config ...decor.WC) decor.Decorator {
		return decor.Any(func(decor.Statistics) string { return fmt.Sprint(text.Load()) }, config...)
	}
	return func(phase string, done, total int64, remark string) {
		p.mu.Lock()
		defer p.mu.Unlock()
		figure.Store(portion(done, total) + remark)
		if changed := name.Swap(phase) != phase; p.terminal != nil {
			if bar == nil {
				// A bar that is given its total at once ends on reaching it.
				bar = p.terminal.AddBar(0, mpb.PrependDecorators(show(&name, decor.WC{W: 11, C: decor.DindentRight})), mpb.AppendDecorators(show(&figure)))
				p.bars = append(p.bars, bar)
			}
			bar.SetTotal(total, false)
			bar.SetCurrent(done)
		} else if changed || time.Since(printed) >= lineEvery {
			printed = time.Now()
			fmt.Fprintf(p.out, "%s: %s\n", phase, figure.Load())
		}
	}
}

func (p *progress) addBar(verb string, total int64) *mpb.Bar {
	bar := p.terminal.AddBar(max(total, 0),
		mpb.PrependDecorators(decor.Name(verb, decor.WC{W: 10, C: decor.DindentRight})),
		mpb.AppendDecorators(decor.Any(func(s decor.Statistics) string { return portion(s.Current, total) })))
	p.bars = append(p.bars, bar)
	return bar
}

func (p *progress) note(text string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	fmt.Fprintln(p.out, text)
}

// end draws the bars for the last time. It may be repeated.
func (p *progress) end() {
	for _, bar := range p.bars {
		bar.Abort(false)
	}
	if p.terminal != nil {
		p.terminal.Wait()
	}
	p.out, p.terminal, p.bars = io.Discard, nil, nil
}

func portion(done, total int64) string {
	if total <= 0 {
		return inUnits(done)
	}
	return fmt.Sprintf("%s of %s (%d%%)", inUnits(done), inUnits(total), done*100/total)
}

func inUnits(bytes int64) string {
	if bytes < 1024 {
		return fmt.Sprint(bytes, " B")
	}
	return fmt.Sprintf("% .1f", decor.SizeB1024(bytes))
}

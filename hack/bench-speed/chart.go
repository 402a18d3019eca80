package main

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/godwit-storage/godwit/hack/internal/bench"
)

const (
	chartColumns = 2
	panelWidth   = 400
	labelWidth   = 132
	longestBar   = 200
	rowHeight    = 20
	// The chart has no background, so its colours must stand out from white and from black.
	ink, accent, muted = "#747d88", "#2f7fe0", "#9aa3ad"
)

type bar struct {
	label string
	rate  float64
	ours  bool
}

// chart draws a panel for each job, each to its own scale.
func (r results) chart() []byte {
	var body bytes.Buffer
	panels, top, bottom := 0, 0, 0
	for _, j := range jobs {
		bars := r.bars(j)
		if len(bars) == 0 {
			continue
		}
		if panels%chartColumns == 0 {
			top = bottom
		}
		fmt.Fprintf(&body, "<g transform=\"translate(%d %d)\">\n", panels%chartColumns*panelWidth, top)
		drawPanel(&body, j, bars)
		body.WriteString("</g>\n")
		panels, bottom = panels+1, max(bottom, top+(len(bars)+2)*rowHeight)
	}
	return fmt.Appendf(nil, `<svg xmlns="http://www.w3.org/2000/svg" width="%[1]d" height="%[2]d" viewBox="0 0 %[1]d %[2]d" role="img" font-family="Helvetica, Arial, sans-serif" font-size="12" fill="%[3]s">
<title>Median fio rates of Godwit and its peers on one machine. Longer is faster.</title>
%[4]s</svg>
`, chartColumns*panelWidth, bottom, ink, &body)
}

// bars puts Godwit's first.
func (r results) bars(j job) (bars []bar) {
	for _, c := range slices.Backward(contenders) {
		if samples := r[cell{c.name, j.name}]; c.label != "" && len(samples) > 0 {
			bars = append(bars, bar{c.label, bench.Median(each(samples, j.rate)), c.name == godwit})
		}
	}
	return bars
}

func drawPanel(w *bytes.Buffer, j job, bars []bar) {
	var fastest float64
	for _, b := range bars {
		fastest = max(fastest, b.rate)
	}
	fmt.Fprintf(w, "<text x=\"4\" y=\"16\" font-size=\"13\"><tspan font-weight=\"bold\">%s</tspan> (%s)</text>\n", j.title, j.unit())
	for i, b := range bars {
		y, length, colour, style := (i+2)*rowHeight-2, longestBar*b.rate/fastest, muted, ""
		if b.ours {
			colour, style = accent, ` fill="`+accent+`" font-weight="bold"`
		}
		value := fmt.Sprintf("%.0f", b.rate)
		if b.rate >= 10000 {
			value = fmt.Sprintf("%.1fk", b.rate/1000)
		}
		fmt.Fprintf(w, `<g%s><text x="4" y="%d">%s</text><rect x="%d" y="%d" width="%.1f" height="13" rx="2" fill="%s"/><text x="%.1f" y="%d">%s</text></g>`+"\n",
			style, y, b.label, labelWidth, y-11, length, colour, labelWidth+length+6, y, value)
	}
}

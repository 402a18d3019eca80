package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"
	"unicode"

	"github.com/spf13/cobra"
	"sigs.k8s.io/yaml"
)

// output is the flag -o.
type output struct {
	format  string
	allowed []string
}

// outputFlag allows json, yaml and the given formats.
func outputFlag(cmd *cobra.Command, more ...string) *output {
	o := &output{allowed: append([]string{"json", "yaml"}, more...)}
	cmd.Flags().VarP(o, "output", "o", "one of "+strings.Join(o.allowed, ", "))
	completeFlag(cmd, "output", cobra.FixedCompletions(o.allowed, cobra.ShellCompDirectiveNoFileComp))
	return o
}

func (o *output) Set(format string) error {
	if !slices.Contains(o.allowed, format) {
		return fmt.Errorf("the formats are %s", strings.Join(o.allowed, ", "))
	}
	o.format = format
	return nil
}

func (o *output) String() string { return o.format }

func (*output) Type() string { return "format" }

func (o *output) wide() bool { return o.format == "wide" }

// print encodes value if a format for programs was chosen, and else calls forPeople.
func (o *output) print(w io.Writer, value any, forPeople func(io.Writer)) error {
	switch o.format {
	case "json":
		encoder := json.NewEncoder(w)
		encoder.SetIndent("", "    ")
		encoder.SetEscapeHTML(false)
		return encoder.Encode(value)
	case "yaml":
		text, err := yaml.Marshal(value)
		if err == nil {
			_, err = w.Write(text)
		}
		return err
	}
	var text strings.Builder
	forPeople(&text)
	_, err := io.WriteString(w, printable(text.String(), '\n'))
	return err
}

// table lays rows out as kubectl does. The first is the header.
func table(w io.Writer, rows [][]string) {
	columns := tabwriter.NewWriter(w, 6, 4, 3, ' ', 0)
	for _, row := range rows {
		cells := make([]string, len(row))
		for i, cell := range row {
			cells[i] = cmp.Or(printable(cell), "<none>")
		}
		fmt.Fprintln(columns, strings.Join(cells, "\t"))
	}
	columns.Flush()
}

// printable keeps text that others wrote from steering the terminal.
func printable(text string, keep ...rune) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) && !slices.Contains(keep, r) {
			return ' '
		}
		return r
	}, text)
}

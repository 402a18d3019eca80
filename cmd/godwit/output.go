package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"reflect"
	"slices"
	"strings"
	"text/tabwriter"
	"unicode"

	"github.com/spf13/cobra"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/yaml"

	"github.com/godwit-storage/godwit/api/v1alpha1"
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

// asManifest makes an object of Godwit's API encode as kubectl would print it.
func asManifest(object client.Object) client.Object {
	object.GetObjectKind().SetGroupVersionKind(v1alpha1.GroupVersion.WithKind(reflect.TypeOf(object).Elem().Name()))
	object.SetManagedFields(nil)
	return object
}

// layout says which optional columns a table has.
type layout struct{ namespaces, wide bool }

func (l layout) row(namespace string, cells []string, wide ...string) []string {
	if l.namespaces {
		cells = append([]string{namespace}, cells...)
	}
	if l.wide {
		cells = append(cells, wide...)
	}
	return cells
}

// inCell has no space in it, so that a table splits into its columns.
func inCell(bytes int64) string { return strings.ReplaceAll(inUnits(bytes), " ", "") }

func counted(count int, noun string) string {
	if count != 1 {
		noun += "s"
	}
	return fmt.Sprint(count, " ", noun)
}

func noneFound(cmd *cobra.Command, what, namespace string) {
	if namespace != "" {
		namespace = " in namespace " + namespace
	}
	fmt.Fprintf(cmd.ErrOrStderr(), "No %s found%s.\n", what, namespace)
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

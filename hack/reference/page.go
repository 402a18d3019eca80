package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"strings"
)

// page is a Markdown page.
type page struct{ bytes.Buffer }

func newPage(title, source string) *page {
	p := &page{}
	fmt.Fprintf(p, "<!-- Generated from %s by \"make generate\". Do not edit. -->\n", source)
	p.paragraph("# " + title)
	return p
}

func (p *page) paragraph(text string) {
	fmt.Fprintf(p, "\n%s\n", text)
}

func (p *page) table(header ...string) {
	p.WriteString("\n")
	p.row(header...)
	p.WriteString(strings.Repeat("|---", len(header)) + "|\n")
}

func (p *page) row(cells ...string) {
	for _, cell := range cells {
		p.WriteString("| " + strings.ReplaceAll(cell, "|", `\|`) + " ")
	}
	p.WriteString("|\n")
}

var markup = strings.NewReplacer("<", `\<`, "*", `\*`, "[", `\[`)

// prose puts plain text on one line, and keeps Markdown from reading anything into it.
func prose(text string) string {
	return markup.Replace(strings.Join(strings.Fields(text), " "))
}

func code(text string) string { return "`" + text + "`" }

// literal shows a value as a manifest could have it.
func literal(value any) string {
	if text, ok := value.(string); ok && text != "" {
		return code(text)
	}
	encoded, err := json.Marshal(value)
	if err != nil {
		return code(fmt.Sprint(value))
	}
	return code(string(encoded))
}

func literals[T any](values []T) string {
	shown := make([]string, len(values))
	for i, value := range values {
		shown[i] = literal(value)
	}
	return strings.Join(shown, ", ")
}

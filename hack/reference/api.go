package main

import (
	"fmt"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
)

type crd struct {
	Spec struct {
		Group, Scope string
		Names        struct {
			Kind       string
			ShortNames []string `yaml:"shortNames"`
		}
		Versions []struct {
			Name   string
			Schema struct {
				Root schema `yaml:"openAPIV3Schema"`
			}
		}
	}
}

func apiPage(folder string) (*page, error) {
	paths, err := filepath.Glob(filepath.Join(folder, "*.yaml"))
	if err != nil {
		return nil, err
	}
	if len(paths) == 0 {
		return nil, fmt.Errorf("%s has no CRDs", folder)
	}
	crds := make([]crd, len(paths))
	for i, path := range paths {
		if err := load(path, &crds[i]); err != nil {
			return nil, err
		}
		if n := len(crds[i].Spec.Versions); n != 1 {
			return nil, fmt.Errorf("%s has %d versions, and the page shows one", path, n)
		}
	}

	p := newPage("API", "the comments and markers in api/")
	p.paragraph(fmt.Sprintf("Every kind is in `%s/%s`, and `kubectl get godwit` lists the objects. [Conditions](conditions.md) has the reasons that they report.",
		crds[0].Spec.Group, crds[0].Spec.Versions[0].Name))
	p.table("Kind", "Scope", "Short names", "What it is")
	for _, c := range crds {
		names := c.Spec.Names
		p.row(kindLink(names.Kind), c.Spec.Scope,
			literals(names.ShortNames), prose(c.Spec.Versions[0].Schema.Root.Description))
	}
	w := kindWriter{page: p}
	for _, c := range crds {
		w.write(c.Spec.Names.Kind, &c.Spec.Versions[0].Schema.Root)
	}
	return p, nil
}

func kindLink(kind string) string { return fmt.Sprintf("[%s](#%s)", kind, strings.ToLower(kind)) }

// kindWriter lists the fields of kinds. Those of a large type are listed at its first use only.
type kindWriter struct {
	*page
	kind   string
	rules  []string
	listed []listedType
}

type listedType struct {
	kind, path string
	fields     properties
}

// fewFields is the most that is quicker to read again than to look up.
const fewFields = 3

func (w *kindWriter) write(kind string, root *schema) {
	w.kind, w.rules = kind, nil
	w.paragraph("## " + kind)
	w.noteRules("spec", root)
	if spec := root.Properties.named("spec"); spec != nil {
		w.noteRules("spec", spec)
		w.table("Field", "Values", "Default", "Meaning")
		w.fields("spec", spec)
	}
	if len(w.rules) > 0 {
		w.paragraph("The API server refuses a mistake with one of these messages:")
		w.paragraph("- " + strings.Join(w.rules, "\n- "))
	}
	if status := root.Properties.named("status"); status != nil {
		w.table("Status field", "Values", "Default", "Meaning")
		w.fields("status", status)
	}
}

func (w *kindWriter) fields(parent string, object *schema) {
	for _, field := range object.Properties {
		path := parent + "." + field.name
		inner, innerPath := field.schema, path
		if field.Items != nil {
			inner, innerPath = field.Items, path+"[]"
		}
		w.noteRules(path, field.schema)
		w.noteRules(path, inner)

		fallback := ""
		if field.Default != nil {
			fallback = literal(field.Default)
		} else if inSpec(path) && slices.Contains(object.Required, field.name) {
			fallback = "required"
		}
		meaning := prose(field.Description)
		earlier := w.earlier(inner.Properties)
		if earlier != nil {
			meaning += fmt.Sprintf(" It has the fields of `%s` in %s.", earlier.path, kindLink(earlier.kind))
		}
		w.row(code(path), field.values(nil), fallback, meaning)
		if earlier == nil && field.name != "conditions" {
			w.listed = append(w.listed, listedType{w.kind, innerPath, inner.Properties})
			w.fields(innerPath, inner)
		}
	}
}

func (w *kindWriter) earlier(fields properties) *listedType {
	for i, t := range w.listed {
		if len(fields) > fewFields && reflect.DeepEqual(t.fields, fields) {
			return &w.listed[i]
		}
	}
	return nil
}

// noteRules keeps the rules that a user can break. Only Godwit writes a status.
func (w *kindWriter) noteRules(path string, s *schema) {
	for _, rule := range s.Rules {
		if message := prose(rule.Message); inSpec(path) && message != "" && !slices.Contains(w.rules, message) {
			w.rules = append(w.rules, message)
		}
	}
}

func inSpec(path string) bool { return strings.HasPrefix(path, "spec") }

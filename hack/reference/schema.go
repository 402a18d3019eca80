package main

import (
	"fmt"
	"math"
	"os"
	"path"
	"strings"

	"go.yaml.in/yaml/v3"
)

// schema is what the pages show of a JSON schema, or of a CRD's dialect of it.
type schema struct {
	Description      string
	Type, Format     string
	Ref              string `yaml:"$ref"`
	Default          any
	Enum             []any
	Minimum, Maximum *int64
	MaxItems         int `yaml:"maxItems"`
	Required         []string
	Items            *schema
	Properties       properties
	Definitions      map[string]*schema
	AnyOf            []*schema                  `yaml:"anyOf"`
	Rules            []struct{ Message string } `yaml:"x-kubernetes-validations"`
}

type property struct {
	name string
	*schema
}

// properties keeps the order of the file.
type properties []property

func (ps *properties) UnmarshalYAML(node *yaml.Node) error {
	for i := 0; i+1 < len(node.Content); i += 2 {
		p := property{name: node.Content[i].Value, schema: &schema{}}
		if err := node.Content[i+1].Decode(p.schema); err != nil {
			return err
		}
		*ps = append(*ps, p)
	}
	return nil
}

func (ps properties) named(name string) *schema {
	for _, p := range ps {
		if p.name == name {
			return p.schema
		}
	}
	return nil
}

// values says what the schema allows. The definitions are those that it may refer to.
func (s *schema) values(definitions map[string]*schema) string {
	switch defined := definitions[path.Base(s.Ref)]; {
	case defined != nil:
		return defined.values(definitions)
	case len(s.Enum) > 0:
		return literals(s.Enum)
	case s.Minimum != nil && s.Maximum != nil && *s.Maximum < math.MaxInt32:
		return fmt.Sprintf("%d to %d", *s.Minimum, *s.Maximum)
	case s.Minimum != nil:
		return fmt.Sprintf("from %d", *s.Minimum)
	case s.MaxItems > 0:
		return fmt.Sprintf("list of up to %d", s.MaxItems)
	case s.Type == "array":
		return "list"
	case s.Format == "date-time":
		return "time"
	case len(s.AnyOf) > 0:
		var choices []string
		for _, choice := range s.AnyOf {
			if allowed := choice.values(definitions); allowed != "" {
				choices = append(choices, allowed)
			}
		}
		return strings.Join(choices, " or ")
	}
	return s.Type
}

// load reads a file of YAML or JSON.
func load(file string, into any) error {
	text, err := os.ReadFile(file)
	if err != nil {
		return err
	}
	if err := yaml.Unmarshal(text, into); err != nil {
		return fmt.Errorf("%s: %w", file, err)
	}
	return nil
}

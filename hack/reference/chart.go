package main

import (
	"fmt"
	"path/filepath"
)

func chartPage(folder string) (*page, error) {
	var root schema
	if err := load(filepath.Join(folder, "values.schema.json"), &root); err != nil {
		return nil, err
	}
	var defaults map[string]any
	if err := load(filepath.Join(folder, "values.yaml"), &defaults); err != nil {
		return nil, err
	}
	var single, groups properties
	for _, value := range root.Properties {
		if len(value.Properties) > 0 {
			groups = append(groups, value)
		} else {
			single = append(single, value)
		}
	}

	p := newPage("Chart values", "the chart's values.schema.json and values.yaml")
	p.paragraph("These are the values of `charts/godwit`, which [Installing](../install.md) uses. Helm refuses an unknown or malformed one by name.")
	write := func(prefix string, values properties, defaults any) error {
		p.table("Value", "Takes", "Default", "Meaning")
		return valueRows(p, root.Definitions, prefix, values, defaults)
	}
	if err := write("", single, defaults); err != nil {
		return nil, err
	}
	for _, group := range groups {
		p.paragraph("## " + group.name)
		p.paragraph(prose(group.Description))
		if err := write(group.name+".", group.Properties, defaults[group.name]); err != nil {
			return nil, err
		}
	}
	return p, nil
}

func valueRows(p *page, definitions map[string]*schema, prefix string, values properties, defaults any) error {
	given, _ := defaults.(map[string]any)
	for _, value := range values {
		path := prefix + value.name
		if value.Description == "" {
			return fmt.Errorf("the chart's value %s has no description in values.schema.json", path)
		}
		if len(value.Properties) > 0 {
			p.row(code(path), "", "", prose(value.Description))
			if err := valueRows(p, definitions, path+".", value.Properties, given[value.name]); err != nil {
				return err
			}
			continue
		}
		fallback := ""
		if v, ok := given[value.name]; ok {
			fallback = literal(v)
		}
		p.row(code(path), value.values(definitions), fallback, prose(value.Description))
	}
	return nil
}

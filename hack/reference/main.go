// Reference writes docs/reference/api.md from the CRDs, and docs/reference/chart.md
// from the chart's schema and values. hack/generate.sh runs it at the top of the tree.
package main

import (
	"fmt"
	"os"
)

func main() {
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "reference:", err)
		os.Exit(1)
	}
}

func run() error {
	api, err := apiPage("config/crd/bases")
	if err != nil {
		return err
	}
	chart, err := chartPage("charts/godwit")
	if err != nil {
		return err
	}
	if err := os.WriteFile("docs/reference/api.md", api.Bytes(), 0o644); err != nil {
		return err
	}
	return os.WriteFile("docs/reference/chart.md", chart.Bytes(), 0o644)
}

// Package manual_test checks that the README and the pages under docs/ lead somewhere.
package manual_test

import (
	"fmt"
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/fstest"
)

var (
	tree = os.DirFS("../..")

	fenced      = regexp.MustCompile("(?ms)^ *```.*?^ *```")
	inline      = regexp.MustCompile("`[^`\n]*`")
	link        = regexp.MustCompile(`\]\(([^)\s]+)\)`)
	heading     = regexp.MustCompile(`(?m)^#+ (.*)$`)
	punctuation = regexp.MustCompile(`[^\pL\pN _-]`)
	mention     = regexp.MustCompile(`(?:^|[^/\w])(docs/[\w/-]+\.md(?:#[\w-]+)?)`)
)

func TestLinksResolve(t *testing.T) {
	for _, page := range append(files(t, "docs", ".md"), "README.md") {
		for _, target := range links(page, read(t, page)) {
			if err := resolve(tree, target); err != nil {
				t.Errorf("%s: %v", page, err)
			}
		}
	}
}

func TestREADMEListsEveryPage(t *testing.T) {
	listed := links("README.md", read(t, "README.md"))
	for _, page := range files(t, "docs", ".md") {
		if !slices.Contains(listed, page) {
			t.Errorf("README.md does not link to %s", page)
		}
	}
}

func TestPagesThatTheSourceNamesExist(t *testing.T) {
	for _, folder := range []string{"api", "charts", "cmd", "config", "controllers", "csi", "hack", "internal", "node-agent"} {
		for _, file := range files(t, folder, ".go", ".yaml", ".json", ".txt", ".sh") {
			text := read(t, file)
			if !strings.Contains(text, "docs/") {
				continue
			}
			for _, match := range mention.FindAllStringSubmatch(text, -1) {
				if err := resolve(tree, match[1]); err != nil {
					t.Errorf("%s: %v", file, err)
				}
			}
		}
	}
}

func TestBrokenLinksAreFound(t *testing.T) {
	text := "# A guest's `call`\n```sh\n# Comment\n[x](fenced.md)\n```\n`[x](inline.md)` [x](https://example.com)\n" +
		"[x](#a-guests-call) [x](../a/b.md#a-guests-call) [x](#comment) [x](c.md)\n"
	pages := fstest.MapFS{"a/b.md": {Data: []byte(text)}}
	var broken []string
	for _, target := range links("a/b.md", text) {
		if resolve(pages, target) != nil {
			broken = append(broken, target)
		}
	}
	if want := []string{"a/b.md#comment", "a/c.md"}; !slices.Equal(broken, want) {
		t.Errorf("found %q broken, want %q", broken, want)
	}
}

// links gives the targets of a page's relative links, from the top of the tree.
func links(page, text string) []string {
	var targets []string
	for _, match := range link.FindAllStringSubmatch(inline.ReplaceAllString(fenced.ReplaceAllString(text, ""), ""), -1) {
		switch target := match[1]; {
		case strings.Contains(target, "://"):
		case strings.HasPrefix(target, "#"):
			targets = append(targets, page+target)
		default:
			targets = append(targets, path.Join(path.Dir(page), target))
		}
	}
	return targets
}

// resolve looks for the target's file, and in it for the heading to which GitHub gives its anchor.
func resolve(tree fs.FS, target string) error {
	file, anchor, anchored := strings.Cut(target, "#")
	if !anchored {
		_, err := fs.Stat(tree, file)
		return err
	}
	text, err := fs.ReadFile(tree, file)
	if err != nil {
		return err
	}
	for _, match := range heading.FindAllStringSubmatch(fenced.ReplaceAllString(string(text), ""), -1) {
		if strings.ReplaceAll(punctuation.ReplaceAllString(strings.ToLower(match[1]), ""), " ", "-") == anchor {
			return nil
		}
	}
	return fmt.Errorf("%s has no heading for #%s", file, anchor)
}

func files(t *testing.T, folder string, extensions ...string) []string {
	t.Helper()
	var found []string
	err := fs.WalkDir(tree, folder, func(file string, _ fs.DirEntry, err error) error {
		if slices.Contains(extensions, path.Ext(file)) {
			found = append(found, file)
		}
		return err
	})
	if err != nil || len(found) == 0 {
		t.Fatalf("%s has %d files to check: %v", folder, len(found), err)
	}
	return found
}

func read(t *testing.T, file string) string {
	t.Helper()
	text, err := fs.ReadFile(tree, file)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

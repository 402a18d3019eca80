package hostconf

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// Multipath holds the devnode patterns of multipath.conf and its folder conf.d.
type Multipath struct {
	blacklist, exceptions []devnode
}

type devnode struct {
	pattern  *regexp.Regexp
	inverted bool
}

// A token is a quoted string, which the line's end also closes, a comment, a brace or a word.
var multipathToken = regexp.MustCompile(`"(?:[^"]|"")*"?|[#!].*|[{}]|[^\s"#!{}]+`)

// Add reads one more file. As multipathd does, it goes by lines, passes over what it
// does not know, and takes no setting from the line that opens a section.
func (m *Multipath) Add(text string) error {
	if err := checkEncoding(text); err != nil {
		return err
	}
	var sections []string
	for i, line := range strings.Split(text, "\n") {
		words := slices.DeleteFunc(multipathToken.FindAllString(strings.TrimSpace(line), -1), func(word string) bool { return word[0] == '#' || word[0] == '!' })
		switch {
		case len(words) == 0:
		case words[0] == "}":
			sections = sections[:max(len(sections)-1, 0)]
		case len(words) > 1 && words[1] == "{":
			if slices.Contains(words, "devnode") {
				return fmt.Errorf("line %d: multipathd ignores what follows an opening brace: put devnode on a line of its own", i+1)
			}
			sections = append(sections, words[0])
		case len(words) > 1 && words[0] == "devnode" && len(sections) == 1:
			entry, err := parseDevnode(words[1])
			if err != nil {
				return fmt.Errorf("line %d: %w", i+1, err)
			}
			switch sections[0] {
			case "blacklist":
				m.blacklist = append(m.blacklist, entry)
			case "blacklist_exceptions":
				m.exceptions = append(m.exceptions, entry)
			}
		}
	}
	return nil
}

func parseDevnode(word string) (devnode, error) {
	text, inverted := strings.CutPrefix(strings.Trim(word, `"`), "!")
	if text == "*" {
		// Old manuals write this for "everything".
		text = ".*"
	}
	pattern, err := regexp.Compile(text)
	return devnode{pattern, inverted}, err
}

func matches(entries []devnode, name string) bool {
	return slices.ContainsFunc(entries, func(d devnode) bool { return d.pattern.MatchString(name) != d.inverted })
}

// Blacklists reports whether the files blacklist a device, such as nbd0.
func (m *Multipath) Blacklists(name string) bool { return matches(m.blacklist, name) }

// Excepts reports whether they take it off every blacklist, the built-in one too.
func (m *Multipath) Excepts(name string) bool { return matches(m.exceptions, name) }

// Package hostconf reads the settings by which a host's LVM and multipathd
// choose their block devices.
package hostconf

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// LVM holds settings by their path, such as devices/filter. A scalar is a list of one.
type LVM map[string][]string

// A token is a comment, a string in either quotes, a bare word, or one other character.
var lvmToken = regexp.MustCompile(`(?s)#[^\n]*|"(?:[^"\\]|\\.)*"|'[^']*'|[^\s\v#={}\[\],"']+|[^\s\v]`)

type lvmParser struct {
	text string
	// tokens are the bounds of those that are left.
	tokens   [][]int
	settings LVM
}

// ParseLVM reads lvm.conf or lvmlocal.conf. Of a setting that is given twice the last counts, as in LVM.
func ParseLVM(text string) (LVM, error) {
	if err := checkEncoding(text); err != nil {
		return nil, err
	}
	tokens := slices.DeleteFunc(lvmToken.FindAllStringIndex(text, -1), func(at []int) bool { return text[at[0]] == '#' })
	p := lvmParser{text, tokens, LVM{}}
	for sections := []string{}; len(p.tokens) > 0 || len(sections) > 0; {
		if len(sections) > 0 && p.take("}") {
			sections = sections[:len(sections)-1]
			continue
		}
		name, err := p.word()
		switch {
		case err != nil:
			return nil, err
		case p.take("{"):
			sections = append(sections, name)
		case p.take("="):
			if p.settings[strings.Join(append(sections, name), "/")], err = p.value(); err != nil {
				return nil, err
			}
		default:
			return nil, p.unexpected()
		}
	}
	return p.settings, nil
}

func (p *lvmParser) next() string {
	if len(p.tokens) == 0 {
		return ""
	}
	return p.text[p.tokens[0][0]:p.tokens[0][1]]
}

func (p *lvmParser) take(token string) bool {
	if p.next() != token {
		return false
	}
	p.tokens = p.tokens[1:]
	return true
}

func (p *lvmParser) unexpected() error {
	if len(p.tokens) == 0 {
		return errors.New("the file ends too early: a bracket or a brace is not closed")
	}
	return fmt.Errorf("line %d: unexpected %.40q", 1+strings.Count(p.text[:p.tokens[0][0]], "\n"), p.next())
}

var lvmUnescaper = strings.NewReplacer(`\\`, `\`, `\"`, `"`)

func (p *lvmParser) word() (string, error) {
	token := p.next()
	if len(token) <= 1 && strings.Contains(`={}[],"'`, token) {
		return "", p.unexpected()
	}
	p.take(token)
	switch token[0] {
	case '"':
		return lvmUnescaper.Replace(token[1 : len(token)-1]), nil
	case '\'':
		return token[1 : len(token)-1], nil
	}
	return token, nil
}

func (p *lvmParser) value() ([]string, error) {
	if !p.take("[") {
		word, err := p.word()
		return []string{word}, err
	}
	list := []string{}
	for !p.take("]") {
		word, err := p.word()
		if err != nil {
			return nil, err
		}
		list = append(list, word)
		p.take(",")
	}
	return list, nil
}

// Override lays lvmlocal.conf over lvm.conf. Its filter goes before the other's; the rest replace theirs.
func (l LVM) Override(local LVM) {
	for path, value := range local {
		if path == "devices/filter" {
			value = slices.Concat(value, l[path])
		}
		l[path] = value
	}
}

// Enabled reads a boolean setting.
func (l LVM) Enabled(path string, unset bool) bool {
	if len(l[path]) == 0 {
		return unset
	}
	return !slices.Contains([]string{"0", "n", "no", "off", "false"}, strings.ToLower(l[path][0]))
}

// Accepts reports whether a filter lets through the device that has these names.
// The first pattern that matches a name decides for it. One accepted name is
// enough, and so is having none that is rejected.
func (l LVM) Accepts(filter string, names ...string) (bool, error) {
	rejected := false
	for _, name := range names {
		for _, rule := range l[filter] {
			pattern, err := lvmPattern(rule)
			if err != nil {
				return false, fmt.Errorf("%s: %w", filter, err)
			}
			if pattern.MatchString(name) {
				if rule[0] == 'a' {
					return true, nil
				}
				rejected = true
				break
			}
		}
	}
	return !rejected, nil
}

func lvmPattern(rule string) (*regexp.Regexp, error) {
	if len(rule) < 3 || rule[0] != 'a' && rule[0] != 'r' || !strings.HasSuffix(rule, closers.Replace(rule[1:2])) {
		return nil, fmt.Errorf("%q is neither a|PATTERN| nor r|PATTERN|", rule)
	}
	return regexp.Compile(rule[2 : len(rule)-1])
}

var closers = strings.NewReplacer("(", ")", "[", "]", "{", "}")

// checkEncoding refuses what the programs themselves would not read as meant.
func checkEncoding(text string) error {
	if strings.HasPrefix(text, "\ufeff") || strings.Contains(text, "\x00") {
		return errors.New("it has a byte-order mark or is in UTF-16: save it as plain UTF-8")
	}
	return nil
}

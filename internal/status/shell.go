package status

import (
	"regexp"
	"slices"
	"strings"
)

// Shell says how the user runs commands, so that a pasted one reaches the same cluster.
type Shell struct {
	// Godwit is "godwit" or "kubectl godwit".
	Godwit string
	// Flags choose the cluster.
	Flags []string
}

var (
	plainWord   = regexp.MustCompile(`^[-A-Za-z0-9_./:=@,]+$`)
	placeholder = regexp.MustCompile(`\{[a-z]+\}`)
)

// Line returns a command of godwit or kubectl, quoted for a POSIX shell.
func (s Shell) Line(words ...string) string {
	line := words[0]
	if line == "godwit" {
		line = s.Godwit
	}
	for _, word := range slices.Concat(s.Flags, words[1:]) {
		if !plainWord.MatchString(word) {
			word = "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
		}
		line += " " + word
	}
	return line
}

// expand fills in a template, and reports whether it had every name that it needs.
func expand(template string, self []string, names map[string]string) (words []string, ok bool) {
	ok = true
	for word := range strings.FieldsSeq(template) {
		if word == "{self}" {
			words = append(words, self...)
			continue
		}
		words = append(words, placeholder.ReplaceAllStringFunc(word, func(key string) string {
			name := names[strings.Trim(key, "{}")]
			// A name that begins with a dash would be taken for a flag.
			ok = ok && name != "" && name[0] != '-'
			return name
		}))
	}
	return words, ok
}

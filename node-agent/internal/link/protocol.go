package link

import (
	"fmt"
	"slices"
	"strings"
)

const optionalMark = "?"

// Protocol is what a node can speak in its frames.
type Protocol struct {
	// Oldest and Newest bound its versions. Each defaults to 1.
	Oldest, Newest uint16
	// Features are words for what it can do besides. A peer need not know them.
	Features []string
}

// terms are what the two ends of a link have in common. Each works them out for
// itself, from the same two preambles.
type terms struct {
	version  uint16
	features []string
}

func (p Protocol) preamble(incarnation uint64) preamble {
	words := make([]string, len(p.Features))
	for i, feature := range p.Features {
		words[i] = feature + optionalMark
	}
	return preamble{oldest: p.Oldest, newest: p.Newest, incarnation: incarnation, features: strings.Join(words, ",")}
}

func (p Protocol) agree(theirs preamble) (terms, error) {
	t := terms{version: min(p.Newest, theirs.newest)}
	if t.version < max(p.Oldest, theirs.oldest) {
		return terms{}, fmt.Errorf("the peer speaks wire versions %d to %d and this node %d to %d: upgrade the older agent",
			theirs.oldest, theirs.newest, p.Oldest, p.Newest)
	}
	for word := range strings.SplitSeq(theirs.features, ",") {
		switch feature, optional := strings.CutSuffix(word, optionalMark); {
		case slices.Contains(p.Features, feature):
			t.features = append(t.features, feature)
		case !optional && feature != "":
			return terms{}, fmt.Errorf("the peer requires the unknown feature %q: upgrade this agent", feature)
		}
	}
	return t, nil
}

// Version is the newest that both ends speak. Every frame of the link is in it.
func (l *Link) Version() uint16 { return l.terms.version }

// Has reports whether both ends support a feature.
func (l *Link) Has(feature string) bool { return slices.Contains(l.terms.features, feature) }

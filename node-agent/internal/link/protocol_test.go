package link

import (
	"bytes"
	"fmt"
	"strings"
	"testing"
)

func speaking(p Protocol) func(*Options) { return func(o *Options) { o.Protocol = p } }

// One release after another: each can talk to its neighbours, whichever dials.
func TestReleasesAgreeOnTheirNewestCommonTerms(t *testing.T) {
	releases := []Protocol{
		{Oldest: 1, Newest: 1},
		{Oldest: 1, Newest: 2, Features: []string{"zip"}},
		{Oldest: 2, Newest: 2, Features: []string{"teleport", "zip"}},
	}
	const refused = ""
	want := [3][3]string{
		{"1 false false", "1 false false", refused},
		{"1 false false", "2 true false", "2 true false"},
		{refused, "2 true false", "2 true true"},
	}
	for i, ours := range releases {
		for j, theirs := range releases {
			t.Run(fmt.Sprintf("%d-%d dials %d-%d", ours.Oldest, ours.Newest, theirs.Oldest, theirs.Newest), func(t *testing.T) {
				a, b := startNode(t, "a", speaking(ours)), startNode(t, "b", speaking(theirs))
				a.want(b)
				if want[i][j] == refused {
					await(t, func() bool { return a.logs.count("upgrade the older") > 0 && b.logs.count("upgrade the older") > 0 })
					equal(t, len(a.ups)+len(b.ups), 0)
					return
				}
				for from, to := range map[*node]*node{a: b, b: a} {
					l := next(t, from.ups)
					l.Send(func(dst []byte) []byte { return fmt.Append(dst, l.Version(), l.Has("zip"), l.Has("teleport")) })
					equal(t, string(next(t, to.frames)), want[i][j])
				}
			})
		}
	}
}

func TestAnUpgradedPeerGetsNewTerms(t *testing.T) {
	a, b := startNode(t, "a", speaking(Protocol{Oldest: 1, Newest: 2})), startNode(t, "b")
	a.want(b)
	equal(t, next(t, a.ups).Version(), 1)
	b.stop()
	a.want(startNode(t, "b", speaking(Protocol{Oldest: 1, Newest: 2})))
	equal(t, next(t, a.ups).Version(), 2)
}

func TestVersion1Preamble(t *testing.T) {
	const sent = "GODWITLK" + "\x00\x01\x00\x09" + "\x00\x00\x00\x00\x00\x00\x00\x07" + "\x00\x09one?,two?"
	equal(t, string(Protocol{1, 9, []string{"one", "two"}}.preamble(7).encode()), sent)
	theirs, err := readPreamble(strings.NewReader(sent))
	must(t, err)
	agreed, err := Protocol{1, 1, []string{"two"}}.agree(theirs)
	must(t, err)
	equal(t, fmt.Sprint(agreed, theirs.incarnation), "{1 [two]} 7")
}

func TestVersion1Frames(t *testing.T) {
	equal(t, string(frame(dataFrame, []byte("hi"))), "\x01\x00\x00\x00\x02hi")
	equal(t, fmt.Sprintf("%x", frame(pingFrame, ping{nonce: 1, heard: 2, age: 3}.append(nil))),
		"0200000018"+"0000000000000001"+"0000000000000002"+"0000000000000003")
	equal(t, fmt.Sprintf("%x", frame(pongFrame, be.AppendUint64(nil, 1))), "0300000008"+"0000000000000001")
}

func FuzzPreamble(f *testing.F) {
	f.Add(preamble{oldest: 1, newest: 1, incarnation: 7}.encode())
	f.Add(preamble{oldest: 2, newest: 1}.encode())
	f.Add(preamble{oldest: 1, newest: 5, features: "one,two?"}.encode())
	f.Fuzz(func(t *testing.T, in []byte) {
		p, err := readPreamble(bytes.NewReader(in))
		if err != nil {
			return
		}
		equal(t, bytes.HasPrefix(in, p.encode()), true)
		if agreed, err := (Protocol{2, 3, []string{"one"}}).agree(p); err == nil {
			equal(t, max(2, p.oldest) <= agreed.version && agreed.version <= min(3, p.newest), true)
		}
	})
}

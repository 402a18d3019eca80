package site

import (
	"bytes"
	"encoding/json"
	"io"
	"net"
	"os"
	"strings"
	"testing"
)

func fixture(name string) []byte { return must(os.ReadFile("testdata/" + name)) }

func TestInvitationText(t *testing.T) {
	text := strings.TrimSpace(string(fixture("invitation-v1")))
	i := must(ParseInvitation(" " + text[:70] + "\r\n" + text[70:]))
	if i.Address != "dr.example.com:7430" || i.Expires.Year() != 2030 || must(i.Text()) != text {
		t.Errorf("got %+v", i)
	}
	for bad, want := range map[string]string{
		"":                                     "not an invitation",
		text[:len(text)-9]:                     "cut short",
		strings.Replace(text, "-1.", "-2.", 1): `version "2"`,
	} {
		if _, err := ParseInvitation(bad); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", bad, err, want)
		}
	}
}

func TestAnAcceptanceFitsOnePairing(t *testing.T) {
	key, inviter, caller, other := NewKey(), NewKey().Identity(), NewKey().Identity(), NewKey().Identity()
	a := Invitation{Identity: inviter, Key: key[:]}.Accept(caller, "hq:1", "attempt")
	if !a.Answers(key.Identity(), inviter, caller) {
		t.Error("the answer was refused")
	}
	moved := Acceptance{Address: "elsewhere:1", Proof: a.Proof}
	if a.Answers(other, inviter, caller) || a.Answers(key.Identity(), other, caller) || a.Answers(key.Identity(), inviter, other) || moved.Answers(key.Identity(), inviter, caller) {
		t.Error("the answer fits another invitation, inviter, caller or address")
	}
}

func TestConfigFixture(t *testing.T) {
	var config Config
	text := bytes.TrimSpace(fixture("config-v1.json"))
	if err := json.Unmarshal(text, &config); err != nil || !config.Allows("a") || !bytes.Equal(must(json.Marshal(config)), text) {
		t.Errorf("got %+v, %v", config, err)
	}
}

// decode returns the hello and the data of one direction of a connection.
func decode(wire []byte) (hello, []byte, error) {
	r := bytes.NewReader(wire)
	h, err := readHello(r)
	if err != nil {
		return h, nil, err
	}
	user, inner := net.Pipe()
	go func() {
		defer inner.Close()
		err = (&conn{inner: inner}).receive(r)
	}()
	data := must(io.ReadAll(user))
	return h, data, err
}

func TestWireFixture(t *testing.T) {
	wire := fixture("wire-v1")
	if h, data, err := decode(wire); err != nil || h.Acceptance.Proof != "a.b" || string(data) != "godwit" {
		t.Errorf("got %+v, %q, %v", h, data, err)
	}
	for n := range wire {
		if _, _, err := decode(wire[:n]); err == nil {
			t.Errorf("the first %d bytes passed for a whole stream", n)
		}
	}
	_, _, err := decode(bytes.Replace(wire, []byte(`"version":1`), []byte(`"version":2`), 1))
	requireReason(t, "a later release", err, ReasonUnknownVersion)
}

func TestALaterReleaseCanOfferMoreInItsHello(t *testing.T) {
	const text = `{"version":1,"newest":2}`
	if h, err := readHello(strings.NewReader("\x00\x18" + text)); err != nil || h.Version != 1 {
		t.Errorf("got %+v, %v", h, err)
	}
}

func FuzzWire(f *testing.F) {
	f.Add(fixture("wire-v1"))
	f.Fuzz(func(t *testing.T, wire []byte) {
		if h, data, err := decode(wire); len(data) > len(wire) || (err == nil && h.Version != version) {
			t.Errorf("got %+v and %d bytes", h, len(data))
		}
	})
}

func FuzzInvitation(f *testing.F) {
	f.Add(string(fixture("invitation-v1")))
	f.Fuzz(func(t *testing.T, text string) {
		if i, err := ParseInvitation(text); err == nil && !i.Accept("", "", "").Answers(Key(i.Key).Identity(), i.Identity, "") {
			t.Errorf("%+v cannot be accepted", i)
		}
	})
}

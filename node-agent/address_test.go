package nodeagent

import "testing"

func TestAdvertised(t *testing.T) {
	for _, c := range []struct{ wanted, listening, want string }{
		{"", "127.0.0.1:41000", "127.0.0.1:41000"},
		{"node-1:7000", "[::]:41000", "node-1:7000"},
		{"[fd00::1]:0", "[::]:41000", "[fd00::1]:41000"},
		{"", "[::]:41000", ""},
		{"0.0.0.0:7000", "127.0.0.1:41000", ""},
		{":7000", "127.0.0.1:41000", ""},
		{"node-1", "127.0.0.1:41000", ""},
		{"node-1:70000", "127.0.0.1:41000", ""},
	} {
		if got, err := advertised(c.wanted, c.listening); got != c.want || (err == nil) != (c.want != "") {
			t.Errorf("%+v: got %q, %v", c, got, err)
		}
	}
}

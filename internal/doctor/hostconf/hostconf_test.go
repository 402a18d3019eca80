package hostconf

import (
	"fmt"
	"strings"
	"testing"
)

func TestLVMFilters(t *testing.T) {
	names := []string{"/dev/loop7", "/dev/disk/by-id/lvm-pv-uuid-abc"}
	for text, want := range map[string]string{
		``: "true",
		"devices {\n\t# global_filter = [ \"r|.*|\" ]\n}":                                     "true",
		`devices { global_filter = [ "r|^/dev/loop|" ] }`:                                     "false",
		"devices {\r\n global_filter = [ # ours\r\n 'r#/dev/loop#',\r\n ]\r\n}\r\n":           "false",
		`devices/global_filter="r(loop)"`:                                                     "false",
		`devices{global_filter=["a|^/dev/sda[0-9]*$|" "r/.*/"]}`:                              "false",
		`devices { global_filter = [ "r|/dev/(nbd|loop)[0-9]+|" ] }`:                          "false",
		`devices { global_filter = [ "r|/dev/loop|", "a|.*|" ] }`:                             "true",
		`devices { global_filter = [ "a|loop|", "r|.*|" ] }`:                                  "true",
		`devices { global_filter = [ "r|/dev/zd.*|", "r|/dev/rbd.*|" ] }`:                     "true",
		`global_filter = [ "r|loop|" ]`:                                                       "true",
		`devices { global_filter = "r|loop|" } devices { global_filter = [ "r|/dev/zd.*|" ]}`: "true",
		`devices { global_filter = [ "r|loop" ] }`:                                            "neither",
		`devices { global_filter = [ "r|loop|" ]`:                                             "ends too early",
		"devices {\n global_filter = [ \"r|loop| ]\n}":                                        "line 2",
		"\ufeffdevices {}": "byte-order mark",
	} {
		accepted := false
		settings, err := ParseLVM(text)
		if err == nil {
			accepted, err = settings.Accepts("devices/global_filter", names...)
		}
		if got := fmt.Sprint(accepted); err == nil && got != want || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %s and %v, want %s", text, got, err, want)
		}
	}
}

func TestLocalLVMSettings(t *testing.T) {
	settings := LVM{"devices/filter": {"r|a|"}, "devices/global_filter": {"r|a|"}}
	settings.Override(LVM{"devices/filter": {"r|b|"}, "devices/global_filter": {"r|b|"}})
	if got := fmt.Sprint(settings); got != "map[devices/filter:[r|b| r|a|] devices/global_filter:[r|b|]]" {
		t.Error(got)
	}
}

func TestMultipath(t *testing.T) {
	for text, want := range map[string]string{
		"defaults {\n user_friendly_names yes\n}":                                     "false false",
		"blacklist {\r\n\tdevnode \"^(loop|nbd)[0-9]\" # ours\r\n}\r\n":               "true false",
		"blacklist{\n devnode ^nbd\n}":                                                "true false",
		"blacklist {\n# devnode \"^nbd\"\n ! devnode \"^nbd\"\n}":                     "false false",
		"blacklist {\n devnode \"!^sd[a-z]\"\n}":                                      "true false",
		"blacklist {\n device {\n vendor \"#1\"\n }\n devnode \"*\"\n}":               "true false",
		"blacklist {\n devnode \".*\"\n}\nblacklist_exceptions {\n devnode \"^n\"\n}": "true true",
		"blacklist_exceptions {\n devnode \"^sd[a-z]\"\n property \"ID_WWN\"\n}":      "false false",
		"blacklist { devnode \"^nbd\" }":                                              "line of its own",
		"blacklist {\n devnode \"^(nbd\"\n}":                                          "line 2",
	} {
		var m Multipath
		err := m.Add(text)
		if got := fmt.Sprint(m.Blacklists("nbd0"), m.Excepts("nbd0")); err == nil && got != want || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %s and %v, want %s", text, got, err, want)
		}
	}
}

func FuzzParsers(f *testing.F) {
	f.Add("devices { filter = [ \"r|a|\", 'a(b)' ] }\nblacklist {\n devnode \"!a\"\n}")
	f.Fuzz(func(t *testing.T, text string) {
		if settings, err := ParseLVM(text); err == nil {
			if accepted, err := settings.Accepts("devices/filter", "/dev/a"); accepted && err != nil {
				t.Errorf("accepted in spite of %v", err)
			}
		}
		_ = new(Multipath).Add(text)
	})
}

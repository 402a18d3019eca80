package doctor

import (
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// files maps paths to their text, to "-> TARGET" for a link, or to absent.
type files map[string]string

const (
	absent    = "(absent)"
	mountinfo = "proc/1/mountinfo"
	release   = "proc/sys/kernel/osrelease"
	lvmConf   = "etc/lvm/lvm.conf"
	mounts    = "22 1 8:1 / / rw,relatime shared:1 - ext4 /dev/sda1 rw\n23 22 0:5 / /run rw shared:2 - tmpfs tmpfs rw\n"
)

var fitHost = files{
	release: "6.12.9-amd64\n", mountinfo: mounts, "dev/fuse": "", "dev/loop-control": "", "var/lib/kubelet/config.yaml": "",
	"sys/block/loop0/loop/backing_file": "/godwit.id.1.a\n", "sys/block/loop1/loop/backing_file": "/srv/image\n", "sys/block/loop1/holders/dm-0": "",
	"sbin": "-> /usr/sbin", "usr/sbin/lvm": "", "usr/sbin/multipathd": "",
	lvmConf:                      `devices { global_filter = [ "r|^/dev/loop|", "r|^/dev/nbd|" ] }`,
	"etc/containerd/config.toml": "[plugins]\n  device_ownership_from_security_context = true\n",
}

func newHost(t *testing.T, changes files) Node {
	host := maps.Clone(fitHost)
	maps.Copy(host, changes)
	root := t.TempDir()
	for path, text := range host {
		if text == absent {
			continue
		}
		path = filepath.Join(root, path)
		err := os.MkdirAll(filepath.Dir(path), 0o755)
		if target, isLink := strings.CutPrefix(text, "-> "); isLink && err == nil {
			err = os.Symlink(target, path)
		} else if err == nil {
			err = os.WriteFile(path, []byte(text), 0o644)
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	return Node{Root: root, DataDir: "/var/lib/godwit", KubeletDir: "/var/lib/kubelet", RunDir: "/run/godwit", FrontEnd: "auto"}
}

// complaints leaves out the checks that measure this machine's own disk.
func complaints(t *testing.T, n Node) string {
	report, err := n.Check()
	if err != nil {
		t.Fatal(err)
	}
	var found []string
	for _, f := range report.Findings {
		if (f.Mend == "") != (f.Result == OK) {
			t.Errorf("%+v: all but a good result need a mend", f)
		}
		if f.Result == Failed || f.Result != OK && !slices.Contains([]string{"space", "fsync"}, f.Check) {
			found = append(found, f.Check+" "+string(f.Result))
		}
	}
	return strings.Join(found, ", ")
}

func TestHosts(t *testing.T) {
	const oldKernel, nbdPartitions = "6.1.0-18-amd64", "sys/module/nbd/parameters/max_part"
	for name, story := range map[string]struct {
		files
		want string
	}{
		"fit":                   {nil, ""},
		"no FUSE":               {files{"dev/fuse": absent}, "kernel Failed"},
		"a FUSE timeout":        {files{"proc/sys/fs/fuse/max_request_timeout": "30\n"}, "kernel Failed"},
		"old without nbd":       {files{release: oldKernel, "usr/sbin/multipathd": absent}, "kernel Failed"},
		"old with partitions":   {files{release: oldKernel, nbdPartitions: "16\n"}, "kernel Warning, multipath Warning"},
		"old and fit":           {files{release: oldKernel, nbdPartitions: "0\n", "etc/multipath/conf.d/a.conf": "blacklist {\n devnode \"^nbd[0-9]\"\n}"}, ""},
		"private mounts":        {files{mountinfo: strings.ReplaceAll(mounts, "shared:", "master:")}, "kubelet-folder Failed, run-folder Failed"},
		"no barriers":           {files{mountinfo: mounts + "24 22 8:2 / /var rw shared:3 - ext4 /dev/sda2 rw,nobarrier\n"}, "data-folder Failed"},
		"a mount beside":        {files{mountinfo: mounts + "24 22 0:6 / /var/lib/god rw - tmpfs tmpfs rw\n"}, ""},
		"linked into memory":    {files{"var/lib/godwit": "-> /mnt/ram disk", mountinfo: mounts + `24 22 0:6 / /mnt/ram\040disk rw - tmpfs tmpfs rw`}, "data-folder Failed"},
		"another kubelet":       {files{"var/lib/kubelet/config.yaml": absent}, "kubelet-folder Failed"},
		"a seized partition":    {files{"sys/block/loop0/loop0p2/holders/dm-3": ""}, "holders Failed"},
		"no LVM":                {files{"usr/sbin/lvm": absent, lvmConf: ""}, ""},
		"LVM as installed":      {files{lvmConf: "devices {\n\t# use_devicesfile = 0\n}", "etc/lvm/devices/system.devices": ""}, "lvm Failed"},
		"a devices file":        {files{lvmConf: "devices {\n\t# use_devicesfile = 1\n}", "etc/lvm/devices/system.devices": ""}, ""},
		"a lost devices file":   {files{lvmConf: "devices { use_devicesfile = 1 }"}, "lvm Failed"},
		"the weaker filter":     {files{lvmConf: `devices { filter = [ "r|loop|" ] }`}, "lvm Warning"},
		"a local filter":        {files{"etc/lvm/lvmlocal.conf": `devices { global_filter = [ "r|loop|", "a|.*|" ] }`}, "lvm Failed"},
		"no activation":         {files{lvmConf: "activation { auto_activation_volume_list = [] }"}, "lvm Warning"},
		"a broken lvm.conf":     {files{lvmConf: "devices {"}, "lvm Warning"},
		"multipath takes all":   {files{"etc/multipath.conf": "blacklist_exceptions {\n devnode \".*\"\n}"}, "multipath Failed"},
		"the runtime's default": {files{"etc/containerd/config.toml": "# device_ownership_from_security_context = true"}, "runtime Warning"},
	} {
		if got := complaints(t, newHost(t, story.files)); got != story.want {
			t.Errorf("%s: got %q, want %q", name, got, story.want)
		}
	}
}

func TestAPodDoesNotVouchForTheHostsSettings(t *testing.T) {
	n := newHost(t, nil)
	n.InPod = true
	if got := complaints(t, n); got != "lvm Skipped, multipath Skipped, runtime Skipped" {
		t.Error(got)
	}
}

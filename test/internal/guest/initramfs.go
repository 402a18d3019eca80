package guest

import (
	"bytes"
	"debug/elf"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/godwit-storage/godwit/internal/testenv"
)

// initScript takes the list of modules. Any command of /script that fails ends it.
const initScript = `#!/bin/busybox sh
/bin/busybox mkdir -p /proc /sys /dev /tmp /mnt /applets
/bin/busybox mount -t proc proc /proc
/bin/busybox --install -s /applets
export PATH=/bin:/applets
mount -t sysfs sysfs /sys
mount -t devtmpfs devtmpfs /dev
stty -echo
for module in %s; do insmod /modules/$module; done
sh -e /script
echo "` + exitPrefix + `$?"
poweroff -f
`

// initramfs is a guest's root file system while it is put together.
type initramfs struct {
	t    *testing.T
	root string
}

// buildInitramfs returns the path of an archive that runs config.Script.
func buildInitramfs(t *testing.T, k kernel, config Config) string {
	t.Helper()
	busybox := testenv.Tool(t, "busybox", "busybox-static")
	r := initramfs{t: t, root: t.TempDir()}
	for _, program := range append([]string{busybox}, config.Programs...) {
		r.addProgram(program)
	}
	var modules []string
	for _, file := range k.moduleFiles(t, append([]string{"virtio_pci", "virtio_blk"}, config.Modules...)) {
		modules = append(modules, r.addModule(file))
	}
	r.write("init", fmt.Appendf(nil, initScript, strings.Join(modules, " ")))
	r.write("script", []byte(config.Script))

	var names bytes.Buffer
	r.must(fs.WalkDir(os.DirFS(r.root), ".", func(name string, _ fs.DirEntry, err error) error {
		fmt.Fprintln(&names, name)
		return err
	}))
	cpio := exec.Command(busybox, "cpio", "-o", "-H", "newc")
	cpio.Dir, cpio.Stdin = r.root, &names
	archive := filepath.Join(t.TempDir(), "initramfs.cpio")
	r.must(os.WriteFile(archive, output(t, cpio), 0o600))
	return archive
}

var libraryPath = regexp.MustCompile(`(/\S+) \(0x`)

// addProgram puts a program in /bin, and its libraries where the host has them.
func (r initramfs) addProgram(path string) {
	r.t.Helper()
	r.write(filepath.Join("bin", filepath.Base(path)), r.read(path))
	program, err := elf.Open(path)
	r.must(err)
	defer program.Close()
	if program.Section(".interp") == nil {
		return
	}
	libraries := output(r.t, exec.Command(testenv.Tool(r.t, "ldd", "libc-bin"), path))
	for _, match := range libraryPath.FindAllStringSubmatch(string(libraries), -1) {
		r.write(match[1], r.read(match[1]))
	}
}

// addModule unpacks a module here, which is much faster than under emulation.
func (r initramfs) addModule(path string) (name string) {
	r.t.Helper()
	name, extension, _ := strings.Cut(filepath.Base(path), ".ko")
	var content []byte
	switch extension {
	case ".xz":
		content = output(r.t, exec.Command(testenv.Tool(r.t, "xz", "xz-utils"), "-dc", path))
	case ".zst":
		content = output(r.t, exec.Command(testenv.Tool(r.t, "zstd", "zstd"), "-dc", path))
	default:
		content = r.read(path)
	}
	r.write(filepath.Join("modules", name+".ko"), content)
	return name + ".ko"
}

func (r initramfs) read(path string) []byte {
	r.t.Helper()
	content, err := os.ReadFile(path)
	r.must(err)
	return content
}

func (r initramfs) write(name string, content []byte) {
	r.t.Helper()
	path := filepath.Join(r.root, name)
	r.must(os.MkdirAll(filepath.Dir(path), 0o755))
	r.must(os.WriteFile(path, content, 0o755))
}

func (r initramfs) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatalf("build the initramfs: %v", err)
	}
}

func output(t *testing.T, cmd *exec.Cmd) []byte {
	t.Helper()
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	stdout, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, &stderr)
	}
	return stdout
}

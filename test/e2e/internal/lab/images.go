package lab

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"time"

	"github.com/godwit-storage/godwit/internal/testenv"
	"github.com/godwit-storage/godwit/test/e2e/internal/layout"
)

const repository = "localhost/godwit"

// runtimePrograms are what the Dockerfile would otherwise have apt install.
var runtimePrograms = []string{"sh", "blkid", "blockdev", "mount", "umount", "sync", "mkfs.ext4", "e2fsck", "mkfs.xfs", "xfs_growfs"}

// builder makes images in a store of its own, with no network.
type builder struct {
	*Lab
	work string
}

// BuildImages builds Godwit's image from the Dockerfile, and the writer's, and
// gives them to every node. It returns the tag of Godwit's. If $GODWIT_E2E_TAG
// names one that a kept cluster already has, nothing is built.
func (l *Lab) BuildImages() string {
	if tag := os.Getenv("GODWIT_E2E_TAG"); tag != "" {
		return tag
	}
	b := l.newBuilder()

	// The host's toolchain and caches, at the host's paths, leave only Godwit's own packages to compile.
	tag := fmt.Sprint("e2e-", time.Now().Unix())
	build := []string{"--tag", repository + ":" + tag, "--build-arg", "BUILD_IMAGE=localhost/build", "--build-arg", "RUNTIME_IMAGE=localhost/runtime"}
	settings := []string{"GOPROXY=off", "GOTOOLCHAIN=local", "GOTMPDIR=/"}
	for _, name := range []string{"GOROOT", "GOMODCACHE", "GOCACHE"} {
		folder := l.output(exec.Command("go", "env", name))
		build, settings = append(build, "--volume", folder+":"+folder), append(settings, name+"="+folder)
	}
	b.base("localhost/build", "ENV "+strings.Join(settings, " ")+"\nENV PATH=$GOROOT/bin:/bin", "sh", "cat")
	b.buildah(append(append([]string{"build"}, build...), l.Source())...)

	b.distribute(repository + ":" + tag)
	return tag
}

// BuildReleaseImages is BuildImages for the Dockerfile of an unpacked archive.
func (l *Lab) BuildReleaseImages(folder, tag string) {
	b := l.newBuilder()
	b.buildah("build", "--tag", repository+":"+tag, "--build-arg", "RUNTIME_IMAGE=localhost/runtime", folder)
	b.distribute(repository + ":" + tag)
}

// newBuilder makes the base of Godwit's image, and gives the writer's image to every node.
func (l *Lab) newBuilder() builder {
	b := builder{l, l.t.TempDir()}
	b.base("localhost/runtime", "ENV PATH=/usr/local/bin:/bin", runtimePrograms...)
	b.base(layout.WriterImage, `ENTRYPOINT ["/bin/e2e-writer"]`, l.Bin("e2e-writer"))
	b.distribute(layout.WriterImage)
	return b
}

// distribute gives an image to every node.
func (b builder) distribute(image string) {
	archive := filepath.Join(b.t.TempDir(), "image.tar")
	b.buildah("push", image, "docker-archive:"+archive+":"+image)
	for _, node := range layout.Nodes {
		b.ctr(node, "images", "import", archive)
	}
}

// Retag gives the installed image another tag on every node, and returns that.
func (l *Lab) Retag() string {
	tag := l.tag + "-next"
	for _, node := range layout.Nodes {
		l.ctr(node, "images", "tag", "--force", repository+":"+l.tag, repository+":"+tag)
	}
	return tag
}

var libraryPath = regexp.MustCompile(`(/\S+) \(0x`)

// base makes an image of some of the host's programs, with their libraries.
func (b builder) base(name, instructions string, programs ...string) {
	context := b.t.TempDir()
	add := func(from, to string) {
		to = filepath.Join(context, "root", to)
		b.Must(os.MkdirAll(filepath.Dir(to), 0o755))
		b.Must(os.WriteFile(to, []byte(b.read(from)), 0o755))
	}
	for _, program := range programs {
		path := testenv.Tool(b.t, program, "e2fsprogs xfsprogs util-linux")
		add(path, "bin/"+filepath.Base(program))
		// ldd fails on static programs and scripts, which need no libraries.
		libraries, _ := exec.Command("ldd", path).Output()
		for _, match := range libraryPath.FindAllStringSubmatch(string(libraries), -1) {
			add(match[1], match[1])
		}
		if program == "mkfs.ext4" {
			add("/etc/mke2fs.conf", "etc/mke2fs.conf")
		}
	}
	b.Must(os.WriteFile(filepath.Join(context, "Dockerfile"), []byte("FROM scratch\nCOPY root /\n"+instructions), 0o600))
	b.buildah("build", "--tag", name, context)
}

func (b builder) buildah(args ...string) {
	b.t.Helper()
	store := []string{"--root", b.work + "/store", "--runroot", b.work + "/run", "--storage-driver", "vfs"}
	cmd := exec.Command("buildah", append(store, args...)...)
	cmd.Env = append(os.Environ(), "BUILDAH_ISOLATION=chroot", "TMPDIR="+b.work)
	cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS | syscall.CLONE_NEWNET, Pdeathsig: syscall.SIGKILL}
	b.output(cmd)
}

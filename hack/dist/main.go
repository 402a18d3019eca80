// Dist fills a folder with a release: an archive for each platform, the packaged
// chart, a one-file install manifest and their checksums. Run it through "make dist".
package main

import (
	"bytes"
	"crypto/sha256"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
)

// semver leaves out build metadata, since an image's tag cannot have a plus sign.
var semver = regexp.MustCompile(`^(0|[1-9]\d*)(\.(0|[1-9]\d*)){2}(-[0-9A-Za-z-]+(\.[0-9A-Za-z-]+)*)?$`)

type release struct {
	version, image, helm string
	// dir is a fresh folder, which takes the place of dist once it is complete.
	dir string
}

func main() {
	var r release
	flag.StringVar(&r.version, "version", "", "the release's `version`, such as 1.2.3")
	flag.StringVar(&r.image, "image", "", "the image's `repository` in the install manifest (default the chart's)")
	flag.StringVar(&r.helm, "helm", "bin/helm", "the helm `program`")
	platforms := flag.String("platforms", "linux/amd64 linux/arm64 darwin/amd64 darwin/arm64", "the `platforms` to build for")
	flag.Parse()
	if err := r.make("dist", strings.Fields(*platforms)); err != nil {
		fmt.Fprintln(os.Stderr, "dist:", err)
		os.Exit(1)
	}
}

func (r *release) make(out string, platforms []string) (err error) {
	if r.version = strings.TrimPrefix(r.version, "v"); !semver.MatchString(r.version) {
		return fmt.Errorf("the version %q is not like 1.2.3 or 1.2.3-rc.1", r.version)
	}
	if r.dir, err = os.MkdirTemp("bin", "dist"); err != nil {
		return err
	}
	defer os.RemoveAll(r.dir)
	if err := r.chartAndManifest(); err != nil {
		return err
	}
	for _, platform := range platforms {
		fmt.Println("==> Building godwit", r.version, "for", platform)
		if err := r.archive(platform); err != nil {
			return fmt.Errorf("%s: %w", platform, err)
		}
	}
	if err := r.checksums(); err != nil {
		return err
	}
	if err := os.Chmod(r.dir, 0o755); err != nil {
		return err
	}
	if err := os.RemoveAll(out); err != nil {
		return err
	}
	return os.Rename(r.dir, out)
}

// chartAndManifest renders the manifest from the packaged chart, so that both name the same image.
func (r *release) chartAndManifest() error {
	if _, err := output(nil, r.helm, "package", "charts/godwit", "--version", r.version, "--app-version", r.version, "--destination", r.dir); err != nil {
		return err
	}
	args := []string{"template", "godwit", filepath.Join(r.dir, "godwit-"+r.version+".tgz"), "--namespace", "godwit-system"}
	if r.image != "" {
		args = append(args, "--set-literal", "image.repository="+r.image)
	}
	rendered, err := output(nil, r.helm, args...)
	if err != nil {
		return err
	}
	namespace, err := os.ReadFile("config/default/namespace.yaml")
	if err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(r.dir, "godwit-"+r.version+".yaml"), append(namespace, rendered...), 0o644)
}

func (r *release) checksums() error {
	files, err := os.ReadDir(r.dir)
	if err != nil {
		return err
	}
	var sums bytes.Buffer
	for _, file := range files {
		content, err := os.ReadFile(filepath.Join(r.dir, file.Name()))
		if err != nil {
			return err
		}
		fmt.Fprintf(&sums, "%x  %s\n", sha256.Sum256(content), file.Name())
	}
	fmt.Print(sums.String())
	return os.WriteFile(filepath.Join(r.dir, "SHA256SUMS"), sums.Bytes(), 0o644)
}

func output(env []string, program string, args ...string) ([]byte, error) {
	cmd := exec.Command(program, args...)
	cmd.Env, cmd.Stderr = append(os.Environ(), env...), os.Stderr
	out, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("%s %s: %w", program, args[0], err)
	}
	return out, nil
}

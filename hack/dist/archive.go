package main

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"strings"
	"time"
)

const versionVariable = "github.com/godwit-storage/godwit/internal/version.Version"

var (
	// manual goes into every archive, at the paths by which its pages link to each other.
	manual = []string{"README.md", "LICENSE", "docs", "config/samples"}
	// aliases are the names under which kubectl finds the plugin and its completion.
	aliases = []string{"kubectl-godwit", "kubectl_complete-godwit"}
)

// member is a file of an archive, or with link set a symbolic link.
type member struct {
	name, link string
	mode       int64
	content    []byte
}

func (r *release) archive(platform string) error {
	system, arch, ok := strings.Cut(platform, "/")
	if !ok {
		return errors.New("a platform is written like linux/amd64")
	}
	program, err := r.compile(system, arch)
	if err != nil {
		return err
	}
	members, err := readAll(manual)
	if err != nil {
		return err
	}
	members = append(members, member{name: "godwit", mode: 0o755, content: program})
	for _, alias := range aliases {
		members = append(members, member{name: alias, mode: 0o777, link: "godwit"})
	}
	if system == "linux" {
		recipe, err := runtimeStage()
		if err != nil {
			return err
		}
		members = append(members, member{name: "Dockerfile", mode: 0o644, content: recipe})
	}
	name := fmt.Sprintf("godwit-%s-%s-%s", r.version, system, arch)
	packed, err := pack(name, members)
	if err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(r.dir, name+".tar.gz"), packed, 0o644)
}

func (r *release) compile(system, arch string) ([]byte, error) {
	file := filepath.Join(r.dir, "godwit")
	defer os.Remove(file)
	env := []string{"GOOS=" + system, "GOARCH=" + arch, "CGO_ENABLED=0", "GOGC=400"}
	if _, err := output(env, "go", "build", "-ldflags", "-s -w -X "+versionVariable+"="+r.version, "-o", file, "./cmd/godwit"); err != nil {
		return nil, err
	}
	return os.ReadFile(file)
}

func readAll(roots []string) (members []member, err error) {
	for _, root := range roots {
		err = errors.Join(err, filepath.WalkDir(root, func(name string, entry fs.DirEntry, err error) error {
			if err != nil || entry.IsDir() {
				return err
			}
			content, err := os.ReadFile(name)
			members = append(members, member{name: name, mode: 0o644, content: content})
			return err
		}))
	}
	return members, err
}

// runtimeStage turns the Dockerfile into one that takes the program from the archive.
func runtimeStage() ([]byte, error) {
	const base, from, program = "ARG RUNTIME_IMAGE=", "FROM $RUNTIME_IMAGE", "COPY --from=build /godwit"
	whole, err := os.ReadFile("Dockerfile")
	if err != nil {
		return nil, err
	}
	_, image, hasBase := strings.Cut(string(whole), base)
	image, rest, _ := strings.Cut(image, "\n")
	_, stage, hasStage := strings.Cut(rest, from)
	if !hasBase || !hasStage || !strings.Contains(stage, program) {
		return nil, fmt.Errorf("the Dockerfile lacks one of %q, %q and %q", base, from, program)
	}
	return []byte(base + image + "\n" + from + strings.Replace(stage, program, "COPY godwit", 1)), nil
}

func pack(folder string, members []member) ([]byte, error) {
	var out bytes.Buffer
	compressor := gzip.NewWriter(&out)
	archive := tar.NewWriter(compressor)
	now := time.Now().Truncate(time.Second)
	for _, m := range members {
		header := &tar.Header{Name: path.Join(folder, m.name), Mode: m.mode, Size: int64(len(m.content)), ModTime: now}
		if m.link != "" {
			header.Typeflag, header.Linkname = tar.TypeSymlink, m.link
		}
		if err := archive.WriteHeader(header); err != nil {
			return nil, err
		}
		if _, err := archive.Write(m.content); err != nil {
			return nil, err
		}
	}
	err := errors.Join(archive.Close(), compressor.Close())
	return out.Bytes(), err
}

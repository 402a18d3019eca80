package test

import (
	"bytes"
	"crypto/rand"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"testing"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/test/internal/rig"
)

// eachFile calls visit with every regular file under dir.
func eachFile(dir string, visit func(path string, content []byte) error) error {
	return filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return err
		}
		content, err := os.ReadFile(path)
		if err != nil {
			return err
		}
		return visit(path, content)
	})
}

// locate finds a block's bytes without knowing the format of the files.
func locate(dir string, block []byte) (path string, offset int, err error) {
	err = eachFile(dir, func(candidate string, content []byte) error {
		if at := bytes.Index(content, block); at >= 0 {
			path, offset = candidate, at
		}
		return nil
	})
	if err == nil && path == "" {
		err = errors.New("no file in " + dir + " holds the block")
	}
	return path, offset, err
}

func TestFlippedByteIsServedFromTheOtherCopyAndRepaired(t *testing.T) {
	c := rig.Shared(t)
	volume, model := c.Filled("disk", small, 2)
	primary := volume.Status.Primary
	dir, block := c.CopyDir(volume, primary), model.Expected(100)

	path, offset, err := locate(dir, block)
	c.Must(err)
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	c.Must(err)
	_, err = file.WriteAt([]byte{^block[1000]}, int64(offset+1000))
	c.Must(errors.Join(err, file.Close()))

	c.Verify(primary, "disk", model)
	c.Eventually(func() error {
		_, _, err := locate(dir, block)
		return err
	})
	c.VerifyCopy(primary, "disk", model)
}

func TestRuinedFoldersHurtNeitherNeighboursNorTheAgent(t *testing.T) {
	c := rig.Shared(t)
	lone, _ := c.Filled("lone", small, 1)
	node := lone.Status.Primary
	scrambled, scrambledModel := c.Filled("scrambled", small, 3)
	flattened, flattenedModel := c.Filled("flattened", small, 3)
	_, neighbourModel := c.Filled("neighbour", small, 3)

	c.Kill(node)
	for _, volume := range []*sandbox.Volume{lone, scrambled} {
		c.Must(eachFile(c.CopyDir(volume, node), func(path string, content []byte) error {
			rand.Read(content)
			return os.WriteFile(path, content, 0o600)
		}))
	}
	c.Must(os.RemoveAll(c.CopyDir(flattened, node)))
	c.Must(os.WriteFile(c.CopyDir(flattened, node), []byte("not a folder"), 0o600))
	c.Start(node)

	c.Await("lone", func(v *sandbox.Volume) bool {
		return condition(v1alpha1.ConditionReady, metav1.ConditionFalse)(v) &&
			slices.ContainsFunc(v.Status.Replicas, func(r v1alpha1.Replica) bool { return r.Node == node && r.Fault != "" })
	})
	c.Verify(node, "scrambled", scrambledModel)
	c.Verify(node, "flattened", flattenedModel)
	c.StartLoad(node, "scrambled", scrambledModel).Finish()
	c.StartLoad(node, "neighbour", neighbourModel).Finish()
	c.VerifyCopy(node, "neighbour", neighbourModel)
}

package csi

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"k8s.io/apimachinery/pkg/types"
)

const (
	recordVersion  = 1
	recordBytesMax = 1 << 20
	recordSuffix   = ".json"
)

// record is what a node remembers of a volume, from a publish to the unstage. It
// lasts as long as the mounts and devices that it describes, which is until a reboot.
type record struct {
	Version int `json:"version"`
	// Pods held the node's attachment after the last publish.
	Pods []types.UID `json:"pods"`
	// Targets has a path from before it is mounted until after its holder has left.
	Targets map[string]target `json:"targets"`
}

// target is one publication. An unpublish names only its path.
type target struct {
	Grant  int64     `json:"grant"`
	Holder types.UID `json:"holder"`
	// FSType is empty for a block device.
	FSType   string `json:"fsType,omitempty"`
	ReadOnly bool   `json:"readOnly,omitempty"`
}

// device returns what a target shows. A file system has one device however it is mounted.
func (t target) device(volume string) Device {
	return Device{Volume: volume, Grant: t.Grant, ReadOnly: t.ReadOnly && t.FSType == ""}
}

func decodeRecord(content []byte) (record, error) {
	// The version is read alone, since a later one may give the other fields other types.
	var head struct{ Version int }
	if err := json.Unmarshal(content, &head); err != nil {
		return record{}, err
	}
	if head.Version != recordVersion {
		return record{}, fmt.Errorf("it has version %d, and this agent knows only %d", head.Version, recordVersion)
	}
	var r record
	err := json.Unmarshal(content, &r)
	if r.Targets == nil {
		r.Targets = map[string]target{}
	}
	return r, err
}

// records is a folder with a JSON file for each volume, named after its ID.
type records string

func (folder records) path(volume string) string {
	return filepath.Join(string(folder), volume+recordSuffix)
}

// workbench is where a volume's file system is mounted on its way to a target.
func (folder records) workbench(volume string) string {
	return filepath.Join(string(folder), volume+".mount")
}

// load returns an empty record if there is none.
func (folder records) load(volume string) (record, error) {
	none := record{Version: recordVersion, Targets: map[string]target{}}
	if !validID(volume) {
		return none, nil
	}
	file, err := os.Open(folder.path(volume))
	if errors.Is(err, fs.ErrNotExist) {
		return none, nil
	} else if err != nil {
		return record{}, err
	}
	defer file.Close()
	content, err := io.ReadAll(io.LimitReader(file, recordBytesMax))
	if err != nil {
		return record{}, err
	}
	r, err := decodeRecord(content)
	if err != nil {
		return record{}, fmt.Errorf("read %s: %w", file.Name(), err)
	}
	return r, nil
}

// store syncs, in case the folder is on a disk: a power cut must not leave half a file.
func (folder records) store(volume string, r record) error {
	content, err := json.Marshal(r)
	if err != nil {
		return err
	}
	file, err := os.Create(folder.path(volume) + ".new")
	if err != nil {
		return err
	}
	_, err = file.Write(content)
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	return os.Rename(file.Name(), folder.path(volume))
}

func (folder records) remove(volume string) error {
	if err := os.Remove(folder.path(volume)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

func (folder records) volumes() ([]string, error) {
	entries, err := os.ReadDir(string(folder))
	var volumes []string
	for _, entry := range entries {
		if volume, ok := strings.CutSuffix(entry.Name(), recordSuffix); ok {
			volumes = append(volumes, volume)
		}
	}
	return volumes, err
}

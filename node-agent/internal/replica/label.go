package replica

import (
	"encoding/json"
	"errors"
	"fmt"
	"path/filepath"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/disk"
)

const (
	labelName    = "label"
	labelVersion = 1
)

// Label says whose copy a folder is, once there is no cluster to ask. It is a file
// of JSON apart from the log, so that it outlives damage to the log and grep finds
// it. No agent acts on it.
type Label struct {
	// Volume is NAMESPACE/NAME.
	Volume    string `json:"volume"`
	VolumeID  string `json:"volumeID"`
	ReplicaID string `json:"replicaID"`
	Node      string `json:"node"`
	SizeBytes int64  `json:"sizeBytes"`
}

type storedLabel struct {
	Version int `json:"version"`
	Label
}

// ReadLabel returns the label in a copy's folder.
func ReadLabel(fs disk.FS, dir string) (Label, error) {
	content, err := disk.ReadFile(fs, filepath.Join(dir, labelName))
	if err != nil {
		return Label{}, err
	}
	// The version is read alone, since a later one may give the other fields other types.
	var head struct{ Version int }
	if json.Unmarshal(content, &head) == nil && head.Version > labelVersion {
		return Label{}, fmt.Errorf("label version %d, newest known is %d: %w", head.Version, labelVersion, blocklog.ErrUnsupported)
	}
	var stored storedLabel
	if err := json.Unmarshal(content, &stored); err != nil {
		return Label{}, fmt.Errorf("label: %w", err)
	}
	return stored.Label, nil
}

// WriteLabel labels an existing copy, unless a later release has. Calls for one copy must not overlap.
func (h *Home) WriteLabel(name string, label Label) error {
	dir := filepath.Join(h.Dir, name)
	if old, err := ReadLabel(h.FS, dir); errors.Is(err, blocklog.ErrUnsupported) || err == nil && old == label {
		return err
	}
	content, err := json.Marshal(storedLabel{labelVersion, label})
	if err != nil {
		return err
	}
	return disk.WriteAtomic(h.FS, filepath.Join(dir, labelName), append(content, '\n'))
}

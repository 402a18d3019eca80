package device

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/google/uuid"
)

const (
	recordVersion  = 1
	maxRecordBytes = 4096
	labelPrefix    = "godwit"
	draftSuffix    = ".new"
)

// stage is where a device is in its life. It is stored before the kernel is
// told, so the next agent knows which way to finish.
type stage string

const (
	// making: its path has been given to no one. The next agent removes it.
	making stage = "making"
	// attached: it is the key's device.
	attached stage = "attached"
	// replaced: it was lost and has a successor. It stays until Detach, so that
	// nodes with its number that were handed out cannot reach another volume.
	replaced stage = "replaced"
	// leaving: it goes when the last holder closes it.
	leaving stage = "leaving"
)

// record is what is stored of a device: a JSON file, named after its label. It
// leaves out the device's number, which only the kernel can vouch for.
type record struct {
	Version  int    `json:"version"`
	FrontEnd string `json:"frontEnd"`
	Stage    stage  `json:"stage"`

	label string
	key   Key
	// unreadable is why the file could not be understood, if so.
	unreadable error
}

// newLabel returns godwit.VOLUME.GRANT.RANDOM. The random part tells apart the
// devices of one key, also those of several agents on one kernel.
func newLabel(key Key) string {
	return fmt.Sprintf("%s.%s.%d.%s", labelPrefix, key.Volume, key.Grant, strings.ToLower(rand.Text()[:12]))
}

func parseLabel(label string) (key Key, ok bool) {
	parts := strings.Split(label, ".")
	if len(parts) != 4 || parts[0] != labelPrefix {
		return Key{}, false
	}
	grant, err := strconv.ParseUint(parts[2], 10, 64)
	key = Key{Volume: parts[1], Grant: grant}
	return key, err == nil && key.check() == nil
}

func (k Key) check() error {
	if id, err := uuid.Parse(k.Volume); err != nil || id.String() != k.Volume {
		return fmt.Errorf("volume ID %q is not a UUID", k.Volume)
	}
	return nil
}

func (r *record) decode(content []byte) error {
	// The version is read alone, since a later one may give the other fields other types.
	var head struct {
		Version int `json:"version"`
	}
	if err := json.Unmarshal(content, &head); err != nil {
		return err
	}
	if head.Version != recordVersion {
		return fmt.Errorf("it has version %d, and this agent knows only %d", head.Version, recordVersion)
	}
	if err := json.Unmarshal(content, r); err != nil {
		return err
	}
	if !slices.Contains([]stage{making, attached, replaced, leaving}, r.Stage) {
		return fmt.Errorf("unknown stage %q", r.Stage)
	}
	if r.FrontEnd != frontEndFUSE && r.FrontEnd != frontEndNBD {
		return fmt.Errorf("unknown front end %q", r.FrontEnd)
	}
	return nil
}

// records is the folder of records. Nothing is synced: no device survives a reboot.
type records string

func (dir records) path(label string) string { return filepath.Join(string(dir), label) }

func (dir records) store(r record) error {
	r.Version = recordVersion
	content, err := json.Marshal(r)
	if err != nil {
		return err
	}
	draft := dir.draft(r.label)
	if err := os.WriteFile(draft, content, 0o600); err != nil {
		os.Remove(draft)
		return err
	}
	return os.Rename(draft, dir.path(r.label))
}

func (dir records) draft(label string) string { return dir.path(label + draftSuffix) }

// dropDrafts removes what a crash in store has left.
func (dir records) dropDrafts() {
	entries, _ := os.ReadDir(string(dir))
	for _, entry := range entries {
		if strings.HasSuffix(entry.Name(), draftSuffix) {
			os.Remove(dir.path(entry.Name()))
		}
	}
}

func (dir records) remove(label string) error {
	if err := os.Remove(dir.path(label)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

func (dir records) load() (all []record, err error) {
	entries, err := os.ReadDir(string(dir))
	if err != nil {
		return nil, err
	}
	for _, entry := range entries {
		key, ok := parseLabel(entry.Name())
		if !ok {
			continue
		}
		r := record{label: entry.Name(), key: key}
		content, err := readBounded(dir.path(r.label))
		if errors.Is(err, fs.ErrNotExist) {
			continue
		} else if err != nil {
			return nil, err
		}
		if err := r.decode(content); err != nil {
			r.unreadable = fmt.Errorf("device record %s: %w", dir.path(r.label), err)
		}
		all = append(all, r)
	}
	return all, nil
}

func readBounded(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return io.ReadAll(io.LimitReader(file, maxRecordBytes))
}

package sandbox

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"k8s.io/apimachinery/pkg/api/resource"
)

// The shape of a new sandbox, unless Up is told otherwise.
const (
	DefaultNodes    = 3
	DefaultCapacity = "2Gi"
)

// Shape is the size of a cluster. A zero field means what the sandbox had
// before, or the default for a new one.
type Shape struct {
	Nodes int `json:"nodes"`
	// Capacity is per node, as a Kubernetes quantity.
	Capacity string `json:"capacity"`
}

// stored is what a sandbox remembers between commands.
type stored struct {
	Shape
	APIAddress  string      `json:"apiAddress"`
	Credentials credentials `json:"credentials"`
	// PortalAddress stays the same while it can, since guests keep it.
	PortalAddress string `json:"portalAddress,omitempty"`
}

func (shape Shape) validate() error {
	if shape.Nodes < 0 || shape.Nodes > nodesMax {
		return fmt.Errorf("%d nodes: give a number from 1 to %d", shape.Nodes, nodesMax)
	}
	if quantity, err := resource.ParseQuantity(cmp.Or(shape.Capacity, DefaultCapacity)); err != nil || quantity.Sign() <= 0 {
		return fmt.Errorf("capacity %q: give a size such as %s", shape.Capacity, DefaultCapacity)
	}
	return nil
}

// configure settles the shape and the API server's address, and stops the
// processes that were started with other values.
func (s *Sandbox) configure(shape Shape) error {
	err := s.load()
	if errors.Is(err, fs.ErrNotExist) {
		s.stored.Credentials, err = newCredentials(s.ip(APIServer))
	}
	if err != nil {
		return err
	}
	if shape.Nodes != 0 && shape.Nodes < s.stored.Nodes {
		return fmt.Errorf("the sandbox in %s has %d nodes, which may hold data; it can grow but cannot shrink", s.dir, s.stored.Nodes)
	}
	next := s.stored
	next.Nodes = cmp.Or(shape.Nodes, next.Nodes, DefaultNodes)
	next.Capacity = cmp.Or(shape.Capacity, next.Capacity, DefaultCapacity)

	var outdated []string
	if next.Capacity != s.stored.Capacity {
		outdated = s.Nodes()
	}
	if !s.Running(APIServer) {
		if err := kill(s.process(APIServer)); err != nil {
			return err
		}
		if next.APIAddress == "" || !addressFree(next.APIAddress) {
			if next.APIAddress, err = s.freeAddress(APIServer); err != nil {
				return err
			}
			outdated = append(s.Nodes(), Controller)
		}
	}
	if err := terminate(stopGrace, s.processes(outdated)...); err != nil {
		return err
	}
	s.stored = next
	if err := errors.Join(s.save(), s.writeCredentials()); err != nil {
		return err
	}
	return s.connect()
}

func (s *Sandbox) load() error {
	content, err := os.ReadFile(s.path(storedFile))
	if err != nil {
		return err
	}
	if err := json.Unmarshal(content, &s.stored); err != nil {
		return fmt.Errorf("read %s: %w", s.path(storedFile), err)
	}
	return nil
}

func (s *Sandbox) save() error {
	content, err := json.MarshalIndent(s.stored, "", "  ")
	if err != nil {
		return err
	}
	return writeFile(s.path(storedFile), content)
}

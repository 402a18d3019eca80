package sandbox

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"

	coordinationv1 "k8s.io/api/coordination/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

func (s *Sandbox) controller() daemon {
	return daemon{process: s.process(Controller), command: s.controllerCommand, ready: s.controllerReady}
}

func (s *Sandbox) controllerCommand(ctx context.Context) (*exec.Cmd, error) {
	// The only controller is known to be dead, so its successor need not wait
	// for the lease to run out.
	if s.Running(APIServer) {
		lease := &coordinationv1.Lease{ObjectMeta: metav1.ObjectMeta{Namespace: Namespace, Name: kubeapi.ControllerLease}}
		if err := Poll(ctx, func() error { return client.IgnoreNotFound(s.client.Delete(ctx, lease)) }); err != nil {
			return nil, fmt.Errorf("release its lease: %w", err)
		}
	}
	if s.stored.PortalAddress == "" || !addressFree(s.stored.PortalAddress) {
		var err error
		if s.stored.PortalAddress, err = FreeAddress(); err != nil {
			return nil, err
		}
		if err := s.save(); err != nil {
			return nil, err
		}
	}
	args := []string{"controller", "--kubeconfig", s.kubeconfig(controllerAccount), "--namespace", Namespace, "--portal-bind-address", s.stored.PortalAddress}
	gateway, err := s.newGatewayAddress()
	if err != nil {
		return nil, err
	}
	args = append(args, "--gateway-bind-address", gateway)
	return exec.Command(s.options.Programs.Godwit, append(args, s.options.Flags[Controller]...)...), nil
}

func (s *Sandbox) controllerReady(ctx context.Context) error {
	if !s.Running(APIServer) {
		return nil
	}
	var lease coordinationv1.Lease
	if err := s.client.Get(ctx, client.ObjectKey{Namespace: Namespace, Name: kubeapi.ControllerLease}, &lease); err != nil {
		return fmt.Errorf("it is not the leader: %w", err)
	}
	return nil
}

// DataDir returns a node's pool.
func (s *Sandbox) DataDir(node string) string { return s.path(node, "data") }

func (s *Sandbox) agent(node string) daemon {
	return daemon{
		process: s.process(node),
		command: func(context.Context) (*exec.Cmd, error) { return s.agentCommand(node) },
		ready:   func(ctx context.Context) error { return s.agentReady(ctx, node) },
	}
}

func (s *Sandbox) agentCommand(node string) (*exec.Cmd, error) {
	if err := os.MkdirAll(s.DataDir(node), 0o700); err != nil {
		return nil, err
	}
	socket := s.Socket(node)
	if len(socket) > socketPathMax {
		socket = workDir + "/nbd.sock"
	}
	args := []string{
		"agent", "--kubeconfig", s.kubeconfig(agentAccount), "--namespace", Namespace,
		"--node", node, "--data-dir", s.DataDir(node), "--nbd-socket", socket,
		"--listen", net.JoinHostPort(s.ip(node), "0"), "--capacity", s.stored.Capacity,
	}
	return exec.Command(s.options.Programs.Godwit, append(args, s.options.Flags[node]...)...), nil
}

// agentReady asks only for what the agent can achieve with the processes that
// are running, so that a node can be started in the middle of an outage.
func (s *Sandbox) agentReady(ctx context.Context, node string) error {
	if !s.Running(APIServer) {
		return nil
	}
	if err := s.greets(ctx, node); err != nil {
		return err
	}
	var object v1alpha1.StorageNode
	if err := s.client.Get(ctx, client.ObjectKey{Name: node}, &object); err != nil {
		return err
	}
	if s.Running(Controller) {
		if object.Status.Certificate == "" {
			return errors.New("its StorageNode has no certificate")
		}
		if !meta.IsStatusConditionTrue(object.Status.Conditions, v1alpha1.ConditionReady) {
			return fmt.Errorf("its StorageNode is not Ready: %v", object.Status.Conditions)
		}
	}
	// The status may still be the one that the last run left.
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", object.Status.Address)
	if err != nil {
		return fmt.Errorf("its StorageNode has no current address: %w", err)
	}
	return conn.Close()
}

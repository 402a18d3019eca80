// Package apitest gives a package's tests one real kube-apiserver and etcd, with
// the CRDs and roles of config/ installed.
package apitest

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"testing"
	"time"

	"github.com/go-logr/logr"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/util/retry"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/envtest"
	ctrllog "sigs.k8s.io/controller-runtime/pkg/log"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/internal/testenv"
)

// SystemNamespace is the namespace in which the roles apply.
const SystemNamespace = "godwit-system"

// patience bounds every wait. It only ends a test that would otherwise hang.
const patience = 90 * time.Second

// Server is a running API server.
type Server struct {
	// Client has an administrator's rights and no cache.
	client.WithWatch
	// Config is the administrator's too.
	Config *rest.Config
}

var shared struct {
	once   sync.Once
	env    *envtest.Environment
	server *Server
	err    error
}

// Main runs a package's tests and then stops the server. Call it from TestMain.
func Main(m *testing.M) {
	ctrllog.SetLogger(logr.Discard())
	m.Run()
	if shared.env != nil {
		if err := shared.env.Stop(); err != nil {
			fmt.Fprintln(os.Stderr, "stop the API server:", err)
		}
	}
}

// Start returns the package's server, which the first call starts.
func Start(t testing.TB) *Server {
	t.Helper()
	_, source, _, _ := runtime.Caller(0)
	root := filepath.Join(filepath.Dir(source), "..", "..", "..")
	assets := os.Getenv("KUBEBUILDER_ASSETS")
	if assets == "" {
		assets = filepath.Join(root, "bin")
	}
	for _, program := range []string{"etcd", "kube-apiserver", "kubectl"} {
		if _, err := os.Stat(filepath.Join(assets, program)); err != nil {
			testenv.Missing(t, "needs "+program+" in "+assets+": run make sandbox, or set KUBEBUILDER_ASSETS")
		}
	}
	shared.once.Do(func() { shared.server, shared.err = start(root, assets) })
	if shared.err != nil {
		t.Fatalf("start the API server: %v", shared.err)
	}
	return shared.server
}

func start(root, assets string) (*Server, error) {
	env := &envtest.Environment{
		BinaryAssetsDirectory:    assets,
		UseExistingCluster:       new(false),
		ControlPlaneStartTimeout: patience,
		CRDInstallOptions:        envtest.CRDInstallOptions{Paths: []string{filepath.Join(root, "config", "crd", "bases")}, MaxTime: patience},
		ErrorIfCRDPathMissing:    true,
	}
	shared.env = env
	config, err := env.Start()
	if err != nil {
		return nil, err
	}
	config.QPS = -1
	admin, err := env.AddUser(envtest.User{Name: "installer", Groups: []string{"system:masters"}}, nil)
	if err != nil {
		return nil, err
	}
	kubectl, err := admin.Kubectl()
	if err != nil {
		return nil, err
	}
	if _, stderr, err := kubectl.Run("apply", "--validate=false", "-k", filepath.Join(root, "config")); err != nil {
		message, readErr := io.ReadAll(stderr)
		return nil, fmt.Errorf("apply config: %s: %w", message, errors.Join(err, readErr))
	}
	c, err := kubeapi.NewClient(config)
	return &Server{WithWatch: c, Config: config}, err
}

// As returns a configuration with only the rights of a service account in config/rbac.
func (s *Server) As(account string) *rest.Config {
	config := rest.CopyConfig(s.Config)
	config.Impersonate.UserName = "system:serviceaccount:" + SystemNamespace + ":" + account
	return config
}

// Namespace creates a namespace of the test's own.
func (s *Server) Namespace(t testing.TB) string {
	t.Helper()
	namespace := &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{GenerateName: "test-"}}
	Must(t, s.Create(context.Background(), namespace))
	return namespace.Name
}

// Reload replaces object with what the server holds.
func (s *Server) Reload(t testing.TB, object client.Object) {
	t.Helper()
	Must(t, s.Get(context.Background(), client.ObjectKeyFromObject(object), object))
}

// Edit applies change to the stored object, outside status.
func (s *Server) Edit(t testing.TB, object client.Object, change func()) {
	t.Helper()
	s.edit(t, object, change, func() error { return s.Update(context.Background(), object) })
}

// EditStatus applies change to the stored object's status.
func (s *Server) EditStatus(t testing.TB, object client.Object, change func()) {
	t.Helper()
	s.edit(t, object, change, func() error { return s.Status().Update(context.Background(), object) })
}

func (s *Server) edit(t testing.TB, object client.Object, change func(), store func() error) {
	t.Helper()
	backoff := retry.DefaultRetry
	backoff.Steps = 100
	Must(t, retry.RetryOnConflict(backoff, func() error {
		s.Reload(t, object)
		change()
		return store()
	}))
}

// Volume returns a volume to create.
func Volume(namespace, name, size string, replicas int32) *v1alpha1.ReplicatedVolume {
	return &v1alpha1.ReplicatedVolume{
		ObjectMeta: metav1.ObjectMeta{Namespace: namespace, Name: name},
		Spec:       v1alpha1.ReplicatedVolumeSpec{Size: resource.MustParse(size), Replicas: replicas},
	}
}

// Must ends the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Eventually waits until done returns true.
func Eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !done(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

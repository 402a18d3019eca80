package sandbox

import (
	"errors"

	"github.com/go-logr/logr"
	coordinationv1 "k8s.io/api/coordination/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/client-go/rest"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/log"

	"github.com/godwit-storage/godwit/api/v1alpha1"
)

// Client returns the administrator's client.
func (s *Sandbox) Client() client.Client { return s.client }

// connect makes the clients. It sends no request, so the API server may be down.
func (s *Sandbox) connect() error {
	// Without a logger, controller-runtime prints a stack trace to ask for one.
	log.SetLogger(logr.Discard())
	scheme := runtime.NewScheme()
	err := errors.Join(corev1.AddToScheme(scheme), coordinationv1.AddToScheme(scheme), v1alpha1.AddToScheme(scheme))
	if err != nil {
		return err
	}
	config := s.adminConfig()
	if s.http, err = rest.HTTPClientFor(config); err != nil {
		return err
	}
	s.client, err = client.New(config, client.Options{Scheme: scheme, HTTPClient: s.http})
	return err
}

package kubeapi

import (
	"context"
	"fmt"
	"strings"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
)

// NamePrefix returns a generateName for an object that is about stem.
func NamePrefix(stem string) string {
	return strings.TrimRight(fmt.Sprintf("%.50s", stem), ".-") + "-"
}

// GetVolume reads a volume that a user has named.
func GetVolume(ctx context.Context, api client.Reader, key client.ObjectKey) (*v1alpha1.ReplicatedVolume, error) {
	var v v1alpha1.ReplicatedVolume
	if err := api.Get(ctx, key, &v); apierrors.IsNotFound(err) {
		return nil, fmt.Errorf("namespace %s has no volume %s; kubectl get replicatedvolumes lists them", key.Namespace, key.Name)
	} else if err != nil {
		return nil, err
	}
	return &v, nil
}

// CheckVolumes refuses a name that no volume has, for which a controller would wait.
func CheckVolumes(ctx context.Context, api client.Reader, namespace string, names []string) error {
	for _, name := range names {
		if _, err := GetVolume(ctx, api, client.ObjectKey{Namespace: namespace, Name: name}); err != nil {
			return err
		}
	}
	return nil
}

package doctor

import (
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/internal/status"
)

// certificateMargin is far less than the life left at which the controller renews one.
const certificateMargin = 90 * 24 * time.Hour

func (c cluster) agents(nodes []v1alpha1.StorageNode) verdict {
	var silent []string
	for i := range nodes {
		if !kubeapi.NodeReady(&nodes[i]) {
			silent = append(silent, nodes[i].Name)
		}
	}
	switch {
	case len(nodes) == 0:
		return failed(c.pods("agent"), "No agent has ever started.")
	case len(silent) > 0:
		return failed("Bring them back, or delete the StorageNodes of nodes that are gone for good. "+c.pods("agent"), "These agents are not ready: %s.", some(silent))
	}
	return ok("%d of %[1]d agents are ready.", len(nodes))
}

func (c cluster) certificates(nodes []v1alpha1.StorageNode, now time.Time) (verdicts []verdict) {
	var invalid, ageing []string
	var reason error
	for _, node := range nodes {
		if expiry, err := verifyCertificate(node.Status, now); err != nil {
			invalid, reason = append(invalid, node.Name), err
		} else if expiry.Sub(now) < certificateMargin {
			ageing = append(ageing, node.Name)
		}
	}
	mend := "The controller issues them: check that it runs, and the clocks. " + c.shell.Line("kubectl", "get", "events", "-A", "--field-selector", "reason=CertificateRefused")
	if len(invalid) > 0 {
		verdicts = append(verdicts, failed(mend, "No valid certificate is issued to %s: %v.", some(invalid), reason))
	}
	if len(ageing) > 0 {
		verdicts = append(verdicts, warning(mend, "The certificates of %s are long due for renewal.", some(ageing)))
	}
	if verdicts == nil {
		return []verdict{ok("Every agent has a valid certificate.")}
	}
	return verdicts
}

func verifyCertificate(node v1alpha1.StorageNodeStatus, now time.Time) (expiry time.Time, err error) {
	block, _ := pem.Decode([]byte(node.Certificate))
	if block == nil {
		return expiry, errors.New("there is none")
	}
	leaf, err := x509.ParseCertificate(block.Bytes)
	if err != nil {
		return expiry, err
	}
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM([]byte(node.TrustBundle))
	_, err = leaf.Verify(x509.VerifyOptions{Roots: roots, CurrentTime: now, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageAny}})
	return leaf.NotAfter, err
}

func (c cluster) versions(nodes []v1alpha1.StorageNode, own string) verdict {
	releases := status.AgentReleases(nodes)
	var parts []string
	for _, release := range slices.Sorted(maps.Keys(releases)) {
		parts = append(parts, fmt.Sprintf("%s on %s", release, some(releases[release])))
	}
	switch {
	case len(releases) > 1:
		return warning("Let the upgrade finish: "+c.shell.Line("kubectl", "rollout", "status", "-n", c.namespace, "daemonset/godwit-agent"),
			"The agents are of several releases: %s.", strings.Join(parts, "; "))
	case releases[own] == nil:
		return warning("Use the CLI of the cluster's release.", "This program is %s, and the agents are %s.", own, strings.Join(parts, "; "))
	}
	return ok("This program and every agent are %s.", own)
}

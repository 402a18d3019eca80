#!/bin/sh
# Regenerates the deep-copy functions, the CRDs and the roles from markers in the Go source,
# and what is made from those and the chart.
set -eu
cd "$(dirname "$0")/.."

bin/controller-gen object crd paths=./api/... output:crd:dir=config/crd/bases
bin/controller-gen rbac:roleName=godwit-controller,fileName=controller_role.yaml \
	paths=./controllers/... output:rbac:dir=config/rbac
bin/controller-gen rbac:roleName=godwit-agent,fileName=agent_role.yaml \
	paths=./node-agent/internal/kube/... output:rbac:dir=config/rbac
hack/generate-chart.sh
"${GO:-go}" run ./hack/reference

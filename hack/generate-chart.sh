#!/bin/sh
# Gives the chart the generated CRDs and roles, and renders the kustomize base from it.
set -eu
cd "$(dirname "$0")/.."

generated=charts/godwit/generated
rm -rf $generated
mkdir -p $generated/crds $generated/roles
cp config/crd/bases/*.yaml $generated/crds
cp config/rbac/*_role.yaml $generated/roles

rendered=$(bin/helm template godwit charts/godwit --namespace godwit-system --set crds.install=false)
printf '# Generated from charts/godwit by "make generate". Do not edit.\n%s\n' "$rendered" >config/default/godwit.yaml

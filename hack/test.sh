#!/bin/sh
# Runs every test but the VM's. Call it through "make test" or "make test-race", which
# build the programs that the tests start.
#
# The packages that do not import Kubernetes, which include the whole data path, always
# run under the race detector. With RACE=all so do the others, and the agents and
# controller that they start; that compiles Kubernetes a second time.
set -eu
cd "$(dirname "$0")/.."
GO=${GO:-go}

# "make lint" runs vet; here it would analyse Kubernetes a second time.
run() { "$GO" test -vet=off -count=1 -timeout 40m "$@"; }

tested=$("$GO" list -test -f '{{.ImportPath}}{{range .Deps}}{{if eq . "k8s.io/apimachinery/pkg/runtime"}} kubernetes{{end}}{{end}}' ./... |
	grep -E '^[^ ]*\.test( |$)' | sed 's/\.test//' | grep -Ev '/(test/vm|test/e2e|test/lockstep|simulation)( |$)')
engine=$(echo "$tested" | grep -v ' kubernetes')
cluster=$(echo "$tested" | sed -n 's/ kubernetes//p')

# It has one goroutine, so the race detector would only make it twenty times slower.
echo "==> Running the simulation"
run ./node-agent/internal/simulation

echo "==> Counting allocations, which the race detector would add to"
# shellcheck disable=SC2046
run -run Alloc $(grep -rl --include='*_test.go' AllocsPerRun node-agent | xargs dirname | sed 's|^|./|' | sort -u)

if command -v "$("$GO" env CC | cut -d ' ' -f 1)" >/dev/null; then
	race() (export CGO_ENABLED=1 GOFLAGS="${GOFLAGS:-} -race" && "$@")
elif [ "${CI:-}" = true ] || [ "${RACE:-}" = all ]; then
	echo "The race detector needs a C compiler: apt-get install gcc" >&2
	exit 1
else
	echo "==> No C compiler was found, so the tests run without the race detector"
	race() { "$@"; }
fi

echo "==> Running the tests of the data path"
# shellcheck disable=SC2086
race run $engine

if [ "${RACE:-}" = all ]; then
	echo "==> Building godwit with the race detector (about 5 minutes on 2 cores the first time)"
	race env GOGC=400 GOMAXPROCS=1 "$GO" build -p "$(nproc)" -ldflags '-s -w' -o bin/godwit-race ./cmd/godwit
	export CGO_ENABLED=1 GOFLAGS="${GOFLAGS:-} -race" GODWIT_UNDER_TEST="$PWD/bin/godwit-race"
fi
echo "==> Running the tests against Kubernetes"
# shellcheck disable=SC2086
run $cluster

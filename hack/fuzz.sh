#!/bin/sh
# Runs each fuzz target for the given time. The go command takes one at a time.
set -eu
cd "$(dirname "$0")/.."

grep -rHo --include='*_test.go' --exclude-dir=bin '^func Fuzz[A-Za-z0-9_]*' . | sort |
	while IFS=: read -r file declaration; do
		package=$(dirname "$file") target=${declaration#func }
		echo "==> $package $target"
		"${GO:-go}" test -vet=off -run '^$' -fuzz "^$target\$" -fuzztime "$1" "$package"
	done

#!/bin/sh
# Fails if "make generate" or "go mod tidy" would change a file, or if the product
# and the tools disagree on a version. The generators run in a copy of the tree.
set -eu
cd "$(dirname "$0")/.."

copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
tar -c --exclude=./.git --exclude=./bin . | tar -x -C "$copy"
ln -s "$PWD/bin" "$copy/bin"
# A CRD whose type is gone must show up as a difference too.
rm -r "$copy/config/crd/bases"
rm "$copy/docs/reference/api.md" "$copy/docs/reference/chart.md"
"$copy/hack/generate.sh"
diff -ru -x .git -x bin . "$copy" || { echo "Generated files are out of date: run make generate" >&2; exit 1; }

for module in . $(find hack/tools -name go.mod -exec dirname {} +); do
	"${GO:-go}" -C "$module" mod tidy -diff || { echo "$module/go.mod is untidy: run go mod tidy there" >&2; exit 1; }
done

# One module at two versions makes a first build compile client-go twice.
awk '/^\t.* v/ && $2 == "=>" { replaced[$1] = $4; next }
	/^\t.* v/ && FILENAME != "go.mod" { tools[$1] = $1 in replaced ? replaced[$1] : $2; next }
	/^\t.* v/ && $1 in tools && tools[$1] != $2 { print $1 ": " $2 " in go.mod, " tools[$1] " in hack/tools/go.mod"; differ = 1 }
	END { exit differ }' hack/tools/go.mod go.mod || { echo "Use go get to bring both to the newer version" >&2; exit 1; }
echo "Generated files and modules are current."

#!/bin/sh
# Unpacks a Debian kernel for test guests into the given folder, unless one is
# there. It installs nothing and needs no root.
set -eu
target=$1
[ ! -d "$target/boot" ] || exit 0
PATH=$PATH:/usr/sbin:/sbin

# Debian 12 has 6.12 beside its default kernel, which lacks ublk.
for meta in linux-image-6.12-amd64 linux-image-amd64; do
	package=$(apt-cache depends "$meta" 2>/dev/null | awk '$1 == "Depends:" && $2 ~ /^linux-image-/ { print $2; exit }')
	[ -z "$package" ] || break
done
[ -n "$package" ] || { echo "apt knows of no amd64 kernel: run apt-get update" >&2; exit 1; }

echo "==> Fetching $package for the guest"
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
(cd "$work" && apt-get -qq download "$package")
dpkg -x "$work"/*.deb "$work/root"
[ -d "$work/root/lib" ] || ln -s usr/lib "$work/root/lib"
depmod -b "$work/root" "$(ls "$work/root/lib/modules")"
mkdir -p "$(dirname "$target")"
rm -rf "$target"
mv "$work/root" "$target"

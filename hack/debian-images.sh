#!/bin/sh
# Builds the two disk images of bench-migrate in the given folder, unless they are
# there: Debian 12, and the same with a web application's packages. Each is installed
# by itself, so that they share files and not their layout.
set -eu
target=$1
PATH=$PATH:/usr/sbin:/sbin
base=linux-image-cloud-$(dpkg --print-architecture),systemd,openssh-server

build() {
	[ ! -f "$target/$1.img" ] || return 0
	command -v mmdebstrap >/dev/null || { echo "mmdebstrap is missing: install it" >&2; exit 1; }
	# shellcheck disable=SC2016 # apt fills it in
	mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Created-By: Packages' 'Label: Debian' | head -n 1)
	[ -n "$mirror" ] || { echo "apt knows of no Debian mirror: add one, and run apt-get update" >&2; exit 1; }
	echo "==> Building $target/$1.img (a few minutes, once)"
	mkdir -p "$target"
	work=$(mktemp -d)
	trap 'rm -rf "$work" "$target/unfinished"' EXIT
	apt-config dump --no-empty Acquire >"$work/apt.conf"
	mmdebstrap --quiet --variant=important --include="$2" --aptopt="$work/apt.conf" \
		--customize-hook='rm "$1/etc/apt/apt.conf.d/99mmdebstrap"' bookworm "$work/root.tar" "deb $mirror bookworm main"
	mkdir "$work/root"
	tar -xf "$work/root.tar" -C "$work/root" --exclude='./dev/*'
	mke2fs -q -F -t ext4 -b 4096 -d "$work/root" "$target/unfinished" 4G
	mv "$target/unfinished" "$target/$1.img"
	rm -rf "$work"
}

build base "$base"
build app "$base,apache2,postgresql,php,fio"

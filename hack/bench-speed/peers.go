package main

import (
	"context"
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// image is one unreplicated copy in a file, with or without a server.
type image struct {
	path, socket string
	// cached means that its server uses the page cache.
	cached bool
}

func (l *lab) newImage(name string) (*image, error) {
	file, err := os.Create(l.path(name + ".img"))
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return &image{path: file.Name()}, unix.Fallocate(int(file.Fd()), 0, 0, volumeBytes)
}

func (i *image) direct() endpoint {
	if i.socket == "" {
		return fileEndpoint(i.path)
	}
	return nbdEndpoint(i.socket, "")
}

func (i *image) dropCache(context.Context) error { return evict(i.path) }

// splitCache caches the image in single pages. Large writes leave large folios,
// which would halve the rate of the small writes that follow.
func (l *lab) splitCache(ctx context.Context, i *image) error {
	if err := i.dropCache(ctx); err != nil {
		return err
	}
	_, err := l.pass(ctx, i.direct(), seqWrite, "--bs=4k")
	return err
}

// evict takes one file out of the page cache, which keeps pages that are dirty.
func evict(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	return errors.Join(file.Sync(), unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED))
}

func openDisk(_ context.Context, l *lab) (store, error) { return l.newImage(bareDisk) }

func openNbdkit(ctx context.Context, l *lab) (store, error) {
	i, err := l.newImage(nbdkit)
	if err != nil {
		return nil, err
	}
	i.socket, i.cached = i.path+".sock", true
	return i, l.serve(ctx, i.path+".pid", "nbdkit", "--foreground", "--pidfile", i.path+".pid", "--unix", i.socket, "file", i.path)
}

func openQemuNBD(ctx context.Context, l *lab) (store, error) {
	i, err := l.newImage(qemuNBD)
	if err != nil {
		return nil, err
	}
	i.socket = i.path + ".sock"
	return i, l.serve(ctx, i.path+".pid", "qemu-nbd", "--cache=none", "--aio=native", "--format=raw", "--persistent",
		"--pid-file", i.path+".pid", "--socket", i.socket, i.path)
}

package blocklog

import "errors"

// output is the files that maintenance appends to. Nothing durable leads to
// their new bytes until a checkpoint has synced them.
type output struct {
	pack, pages *file
	unsynced    unsyncedFiles
}

// appendOutput adds bytes to a pack or map file, all or none.
func (l *Log) appendOutput(f *file, buffers ...[]byte) error {
	open, err := l.pool.handles.acquire(&f.handle)
	if err != nil {
		return err
	}
	l.output.unsynced.add(&l.pool.handles, openFile{&f.handle, open})
	written, err := open.WriteVectorAt(buffers, f.size)
	if err != nil {
		return errors.Join(err, open.Truncate(f.size))
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.growLocked(f, int64(written))
	return nil
}

// sealLocked sees to it that nothing more is added to a file. The caller holds
// maintainMu, appendMu and mu.
func (l *Log) sealLocked(f *file) {
	for _, open := range []**file{&l.segment, &l.output.pack, &l.output.pages} {
		if *open == f {
			*open = nil
		}
	}
}

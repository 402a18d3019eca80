package blocklog

import "bytes"

// frameScanner finds the frames of one file, also beyond damage.
type frameScanner struct {
	logID uint64
	file  *file
	// read returns up to n bytes of the file, which are valid until the next call.
	read func(f *file, offset, n int64) ([]byte, error)
}

// scan shows the visitor each intact header from an offset on. The frame's data
// may be damaged, or end past the file.
func (s frameScanner) scan(offset int64, visit func(f frame, header []byte) error) error {
	for offset < s.file.size {
		f, header, err := s.frameAt(offset)
		switch {
		case err != nil:
		case header != nil:
			offset, err = f.end(), visit(f, header)
		default:
			offset, err = s.candidateAfter(offset)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// frameAt returns a nil header if no intact one starts at the offset.
func (s frameScanner) frameAt(offset int64) (f frame, header []byte, err error) {
	start, err := s.read(s.file, offset, frameFixedBytes)
	if err != nil {
		return f, nil, err
	}
	f, ok := parseFrameStart(start, s.logID, place{s.file.number, uint32(offset)})
	if !ok {
		return f, nil, nil
	}
	if header, err = s.read(s.file, offset, f.headerBytes); err != nil || int64(len(header)) != f.headerBytes || !frameIntact(header, f.at) {
		return f, nil, err
	}
	return f, header, nil
}

// candidateAfter returns the next offset at which there may be a frame.
func (s frameScanner) candidateAfter(offset int64) (int64, error) {
	const window = 64 << 10
	id := le.AppendUint64(nil, s.logID)
	ahead, err := s.read(s.file, offset+1, window+int64(len(id)))
	if i := bytes.Index(ahead, id); i >= 0 {
		return offset + 1 + int64(i), nil
	}
	return offset + window, err
}

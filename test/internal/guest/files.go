package guest

// Files returns the paths that an image consists of, for a test that starts QEMU its own way.
func (i Image) Files() (qemu, kernel, initramfs string) { return i.qemu, i.kernel, i.initramfs }

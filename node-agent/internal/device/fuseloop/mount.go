package fuseloop

import (
	"errors"
	"fmt"
	"os"
	"strconv"

	"golang.org/x/sys/unix"
)

const devicePath = "/dev/fuse"

// mount is a new file system, past INIT, that is attached to no folder. No one can
// walk into it while it has no server, and it ends with its last open file.
type mount struct {
	connection, root int
}

func newMount() (mount, error) {
	connection, err := unix.Open(devicePath, unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
	if err != nil {
		return mount{}, fmt.Errorf("open %s: %w", devicePath, err)
	}
	m := mount{connection: connection}
	if m.root, err = mountDetached(connection); err != nil {
		unix.Close(connection)
		return mount{}, fmt.Errorf("mount FUSE: %w", err)
	}
	if err := m.initialize(); err != nil {
		m.close()
		return mount{}, err
	}
	return m, nil
}

func (m mount) close() {
	unix.Close(m.connection)
	unix.Close(m.root)
}

func mountDetached(connection int) (int, error) {
	config, err := unix.Fsopen("fuse", unix.FSOPEN_CLOEXEC)
	if err != nil {
		return -1, err
	}
	defer unix.Close(config)
	if err := errors.Join(
		unix.FsconfigSetString(config, "source", "godwit"),
		unix.FsconfigSetString(config, "fd", strconv.Itoa(connection)),
		unix.FsconfigSetString(config, "rootmode", strconv.FormatInt(unix.S_IFDIR, 8)),
		unix.FsconfigSetString(config, "user_id", strconv.Itoa(os.Geteuid())),
		unix.FsconfigSetString(config, "group_id", strconv.Itoa(os.Getegid())),
		unix.FsconfigSetString(config, "max_read", strconv.Itoa(maxTransfer)),
		// Loop asks for the file's attributes on behalf of whoever asks for its status.
		unix.FsconfigSetFlag(config, "allow_other"),
	); err != nil {
		return -1, err
	}
	if err := unix.FsconfigCreate(config); err != nil {
		return -1, err
	}
	return unix.Fsmount(config, unix.FSMOUNT_CLOEXEC,
		unix.MOUNT_ATTR_NOSUID|unix.MOUNT_ATTR_NODEV|unix.MOUNT_ATTR_NOEXEC|unix.MOUNT_ATTR_NOATIME)
}

// initialize answers INIT, which mounting has queued.
func (m mount) initialize() error {
	const minReadBuffer = 8192
	packet := make([]byte, minReadBuffer)
	total, err := unix.Read(m.connection, packet)
	if err != nil {
		return fmt.Errorf("read FUSE_INIT: %w", err)
	}
	r, err := parse((*[headSize]byte)(packet), total)
	if err != nil || r.opcode != opInit {
		return errMalformed
	}
	body, err := negotiate(packet[inHeaderSize:total])
	if err != nil {
		return err
	}
	return send(m.connection, new([outHeaderSize]byte), r.unique, 0, body)
}

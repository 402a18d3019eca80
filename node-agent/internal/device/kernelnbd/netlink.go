package kernelnbd

import (
	"errors"
	"fmt"

	"github.com/mdlayher/genetlink"
	"github.com/mdlayher/netlink"
)

// From <linux/nbd-netlink.h>.
const (
	familyName = "nbd"

	cmdConnect     = 1
	cmdReconfigure = 3

	attrIndex           = 1
	attrSizeBytes       = 2
	attrBlockSizeBytes  = 3
	attrTimeout         = 4
	attrServerFlags     = 5
	attrClientFlags     = 6
	attrSockets         = 7
	attrDeadConnTimeout = 8
	attrBackend         = 10

	sockItem = 1
	sockFD   = 1

	disconnectOnClose = 1 << 1
)

func dial() (*genetlink.Conn, genetlink.Family, error) {
	conn, err := genetlink.Dial(nil)
	if err != nil {
		return nil, genetlink.Family{}, err
	}
	family, err := conn.GetFamily(familyName)
	if err != nil {
		conn.Close()
		return nil, family, fmt.Errorf("no nbd driver (load the module; older kernels show it only to the host's network namespace): %w", err)
	}
	return conn, family, nil
}

// execute sends a command about the device with the label, and returns the first reply.
func execute(command uint8, flags netlink.HeaderFlags, label string, encode func(*netlink.AttributeEncoder)) ([]byte, error) {
	attributes := netlink.NewAttributeEncoder()
	attributes.String(attrBackend, label)
	encode(attributes)
	data, err := attributes.Encode()
	if err != nil {
		return nil, err
	}
	conn, family, err := dial()
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	request := genetlink.Message{Header: genetlink.Header{Command: command, Version: family.Version}, Data: data}
	replies, err := conn.Execute(request, family.ID, netlink.Request|flags)
	if err != nil || len(replies) == 0 {
		return nil, err
	}
	return replies[0].Data, nil
}

// connect sets up a free device, and returns its index.
func connect(label string, encode func(*netlink.AttributeEncoder)) (int, error) {
	reply, err := execute(cmdConnect, 0, label, encode)
	if err != nil {
		return 0, fmt.Errorf("connect an nbd device: %w", err)
	}
	attributes, err := netlink.NewAttributeDecoder(reply)
	if err != nil {
		return 0, err
	}
	for attributes.Next() {
		if attributes.Type() == attrIndex {
			return int(attributes.Uint32()), attributes.Err()
		}
	}
	return 0, errors.New("the kernel did not say which nbd device it connected")
}

// reconfigure changes a device. The kernel refuses if it has another label.
func reconfigure(index int, label string, encode func(*netlink.AttributeEncoder)) error {
	_, err := execute(cmdReconfigure, netlink.Acknowledge, label, func(a *netlink.AttributeEncoder) {
		a.Uint32(attrIndex, uint32(index))
		encode(a)
	})
	if err != nil {
		return fmt.Errorf("reconfigure nbd%d: %w", index, err)
	}
	return nil
}

func encodeSocket(a *netlink.AttributeEncoder, fd int) {
	a.Nested(attrSockets, func(list *netlink.AttributeEncoder) error {
		list.Nested(sockItem, func(item *netlink.AttributeEncoder) error {
			item.Uint32(sockFD, uint32(fd))
			return nil
		})
		return nil
	})
}

package colo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
)

// A pair shows the world one VM. The primary's QEMU copies the packets that arrive
// to the secondary, and colo-compare lets an answer out only once the secondary has
// given the same, or has taken on the primary's state in a checkpoint.

// plumbing is what has been added to QEMU for one pairing. After an error it adds no more.
type plumbing struct {
	qemu *qemu
	err  error
	// undo has the command that removes each part, and the part's ID.
	undo [][2]string
}

func (p *plumbing) add(ctx context.Context, command, undo, id string, arguments object) {
	if arguments["id"] = id; p.err == nil {
		// Once sent, a command takes effect, so its answer is waited for.
		if p.err = p.qemu.do(context.WithoutCancel(ctx), command, arguments); p.err == nil && undo != "" {
			p.undo = append(p.undo, [2]string{undo, id})
		}
	}
}

// chardev makes a character device of the socket that QEMU has under that name.
func (p *plumbing) chardev(ctx context.Context, id string) {
	p.add(ctx, "chardev-add", "chardev-remove", id, object{"backend": object{
		"type": "socket", "data": object{"addr": object{"type": "fd", "data": object{"str": id}}, "server": false},
	}})
}

// tunnel makes a character device that leads to the other QEMU, until ctx ends.
func (p *plumbing) tunnel(ctx context.Context, id string, far io.ReadWriter, broke func(error)) {
	if p.err != nil {
		return
	}
	near, err := p.qemu.connect(ctx, id)
	if p.err = err; err != nil {
		return
	}
	carry := func(to io.Writer, from io.Reader) {
		_, err := io.Copy(to, from)
		broke(errors.Join(fmt.Errorf("the stream of packets %s has ended", id), err))
		// QEMU must never wait to send.
		near.Close()
	}
	go carry(near, far)
	go carry(far, near)
	p.chardev(ctx, id)
}

// loop makes two character devices that lead to each other.
func (p *plumbing) loop(ctx context.Context, a, b string) {
	var ends [2]*os.File
	if p.err == nil {
		ends[0], ends[1], p.err = socketPair()
	}
	for i, id := range []string{a, b} {
		if p.err == nil {
			p.err = p.qemu.give(ctx, id, ends[i])
		}
		ends[i].Close()
		p.chardev(ctx, id)
	}
}

func (p *plumbing) filter(ctx context.Context, kind, id, netdev, queue string, arguments object) {
	arguments["qom-type"], arguments["netdev"], arguments["queue"], arguments["vnet_hdr_support"] = kind, netdev, queue, true
	p.add(ctx, "object-add", "object-del", id, arguments)
}

// remove takes the parts out, the last first.
func (p *plumbing) remove(ctx context.Context) (err error) {
	for _, part := range slices.Backward(p.undo) {
		err = errors.Join(err, p.qemu.do(ctx, part[0], object{"id": part[1]}))
	}
	p.undo = nil
	return err
}

func netID(i int, part string) string { return fmt.Sprintf("lockstep-net%d-%s", i, part) }

// compareNetworks is the primary's side. Removing it lets out the answers that were held back.
func (s *side) compareNetworks(ctx context.Context, p *plumbing, l link, broke func(error)) error {
	for i, netdev := range s.Netdevs {
		id := func(part string) string { return netID(i, part) }
		place := func(arguments object) object {
			if s.Secondary {
				// The guest's connections still go by the numbers that its rewriter gives them.
				arguments["insert"], arguments["position"] = "before", "id="+id("rewriter")
			}
			return arguments
		}
		p.tunnel(ctx, id("copies"), l[firstNetChannel+2*i], broke)
		p.tunnel(ctx, id("answers"), l[firstNetChannel+2*i+1], broke)
		p.loop(ctx, id("held-in"), id("held-out"))
		p.loop(ctx, id("passed-in"), id("passed-out"))
		p.filter(ctx, "filter-mirror", id("mirror"), netdev, "tx", place(object{"outdev": id("copies")}))
		p.filter(ctx, "filter-redirector", id("pass"), netdev, "rx", place(object{"indev": id("passed-out")}))
		p.add(ctx, "object-add", "object-del", id("thread"), object{"qom-type": "iothread"})
		p.add(ctx, "object-add", "object-del", id("compare"), object{
			"qom-type": "colo-compare", "primary_in": id("held-out"), "secondary_in": id("answers"), "outdev": id("passed-in"),
			"iothread": id("thread"), "vnet_hdr_support": true,
		})
		p.filter(ctx, "filter-redirector", id("hold"), netdev, "rx", place(object{"outdev": id("held-in")}))
	}
	return p.err
}

// divertNetworks is the secondary's side. The rewriters stay for good.
func (s *side) divertNetworks(ctx context.Context, p *plumbing, l link) error {
	for i, netdev := range s.Netdevs {
		id := func(part string) string { return netID(i, part) }
		// The primary finds out too, and it is for it to go on alone.
		p.tunnel(ctx, id("copies"), l[firstNetChannel+2*i], func(error) {})
		p.tunnel(ctx, id("answers"), l[firstNetChannel+2*i+1], func(error) {})
		p.filter(ctx, "filter-redirector", id("feed"), netdev, "tx", object{"indev": id("copies")})
		p.filter(ctx, "filter-redirector", id("divert"), netdev, "rx", object{"outdev": id("answers")})
		p.add(ctx, "object-add", "", id("rewriter"), object{"qom-type": "filter-rewriter", "netdev": netdev, "queue": "all", "vnet_hdr_support": true})
	}
	return p.err
}

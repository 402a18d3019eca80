package guest

import (
	"context"
	"encoding/json"
	"fmt"
	"net"
	"testing"
	"time"

	"github.com/godwit-storage/godwit/internal/sandbox"
)

// monitorPatience ends a test whose QEMU no longer answers.
const monitorPatience = 2 * time.Minute

// Monitor is a QEMU's QMP socket.
type Monitor struct {
	t       *testing.T
	label   string
	conn    net.Conn
	replies *json.Decoder
}

// DialMonitor waits for QEMU to listen. label names that QEMU in failures.
func DialMonitor(t *testing.T, label, socket string) *Monitor {
	t.Helper()
	m := &Monitor{t: t, label: label}
	m.poll(func() (err error) {
		m.conn, err = net.Dial("unix", socket)
		return err
	})
	t.Cleanup(func() { m.conn.Close() })
	m.replies = json.NewDecoder(m.conn)
	m.Execute("qmp_capabilities", "{}")
	return m
}

func (m *Monitor) poll(attempt func() error) {
	m.t.Helper()
	ctx, cancel := context.WithTimeout(m.t.Context(), monitorPatience)
	defer cancel()
	must(m.t, sandbox.Poll(ctx, attempt))
}

// Reply has the fields of QMP's answers that the tests look at.
type Reply struct {
	Status   string
	Downtime int64  // milliseconds
	Error    string `json:"error-desc"`
}

// Execute runs a QMP command, with arguments in JSON. It ends the test if QEMU
// has reported an I/O error since the last one.
func (m *Monitor) Execute(command, arguments string) Reply {
	m.t.Helper()
	must(m.t, m.conn.SetDeadline(time.Now().Add(monitorPatience)))
	_, err := fmt.Fprintf(m.conn, `{"execute": %q, "arguments": %s}`, command, arguments)
	must(m.t, err)
	for {
		var message struct {
			Return      *Reply
			Error, Data json.RawMessage
			Event       string
		}
		switch must(m.t, m.replies.Decode(&message)); {
		case message.Event == "BLOCK_IO_ERROR":
			m.t.Fatalf("%s met an I/O error: %s", m.label, message.Data)
		case message.Error != nil:
			m.t.Fatalf("%s on %s: %s", command, m.label, message.Error)
		case message.Return != nil:
			return *message.Return
		}
	}
}

// Await repeats a query until its answer has the status.
func (m *Monitor) Await(query, status string) (reply Reply) {
	m.t.Helper()
	m.poll(func() error {
		if reply = m.Execute(query, "{}"); reply.Status == "failed" {
			m.t.Fatalf("the migration of %s failed: %s", m.label, reply.Error)
		} else if reply.Status != status {
			return fmt.Errorf("%s on %s answers %s, not %s", query, m.label, reply.Status, status)
		}
		return nil
	})
	return reply
}

// Package replication is the protocol that keeps a volume's copies equal, as two
// pure state machines. A Replica is one copy: primary, follower or candidate. An
// Attachment is a node's way to the primary for its clients.
//
// Neither touches a disk, a socket, a clock or a goroutine. Events are method
// calls, and effects collect in an Outbox. The caller must:
//
//   - empty the Outbox after every event and before the next, feeding back the
//     result of an inline Job at once;
//   - call Tick after a group of events, with Outbox.Now read after all earlier
//     messages were queued, and again by Outbox.Wake;
//   - deliver the messages of one link in order and without gaps, between its
//     LinkUp and its LinkDown.
//
// docs/internals/replication.md gives the rules and why they are safe.
package replication

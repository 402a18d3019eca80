// Package simulation tests the real log, protocol, wire format and host in a
// world of simulated clocks, disks, links and API server, where a seed replays a
// whole run. It has only tests.
//
//	go test ./node-agent/internal/simulation -seeds 5000   more seeds than usual
//	go test ./node-agent/internal/simulation -seed 17 -v   one run, with its story
//	go test ./node-agent/internal/simulation -sabotage     check that planted bugs are caught
package simulation

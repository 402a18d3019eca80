package main

import (
	"bufio"
	"context"
	"fmt"
	"net/http"
	"regexp"
	"strconv"

	"k8s.io/client-go/rest"

	"github.com/godwit-storage/godwit/hack/internal/bench"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

// writeCounter relies on the labels being in alphabetical order.
var writeCounter = regexp.MustCompile(`^apiserver_request_total\{.*resource="([^"]*)",scope=.*verb="(?:POST|PUT|PATCH|APPLY|DELETE|DELETECOLLECTION)".*\} (\S+)$`)

// writeCounts holds the API server's own count of write requests, by resource. It
// includes those that failed or changed nothing.
type writeCounts map[string]float64

func apiWrites(ctx context.Context, b *bench.Bench) (writeCounts, error) {
	config, _, err := kubeapi.LoadConfig(b.Kubeconfig())
	if err != nil {
		return nil, err
	}
	server, err := rest.HTTPClientFor(config)
	if err != nil {
		return nil, err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, config.Host+"/metrics", nil)
	if err != nil {
		return nil, err
	}
	response, err := server.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	counts, lines := writeCounts{}, bufio.NewScanner(response.Body)
	for lines.Scan() {
		if match := writeCounter.FindStringSubmatch(lines.Text()); match != nil {
			count, err := strconv.ParseFloat(match[2], 64)
			if err != nil {
				return nil, err
			}
			counts[match[1]] += count
		}
	}
	if err := lines.Err(); err != nil {
		return nil, err
	}
	// Or else a renamed metric would pass for silence.
	if counts["replicatedvolumes"] == 0 {
		return nil, fmt.Errorf("the API server's metrics (%s) show no write of a volume", response.Status)
	}
	return counts, nil
}

// since returns what was added to earlier counts: the renewals of leases, and the rest.
func (w writeCounts) since(earlier writeCounts) (leases float64, others writeCounts) {
	others = writeCounts{}
	for resource, count := range w {
		if added := count - earlier[resource]; resource == "leases" {
			leases = added
		} else if added > 0 {
			others[resource] = added
		}
	}
	return leases, others
}

func (w writeCounts) total() (sum float64) {
	for _, count := range w {
		sum += count
	}
	return sum
}

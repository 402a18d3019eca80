package monitoring

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"syscall"
	"testing"
	"time"

	"sigs.k8s.io/yaml"

	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/internal/testenv"
)

// target is a process to scrape.
type target struct{ cluster, job, address string }

// prometheus is a real one, on loopback.
type prometheus struct {
	t       *testing.T
	address string
	started time.Time
}

func freeAddress(t *testing.T) string {
	t.Helper()
	address, err := sandbox.FreeAddress()
	must(t, err)
	return address
}

// background runs a program until the test ends, and shows its output if that has failed.
func background(t *testing.T, program string, args ...string) {
	t.Helper()
	log, err := os.Create(filepath.Join(t.TempDir(), "log"))
	must(t, err)
	cmd := exec.CommandContext(t.Context(), program, args...)
	cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = log, log, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	must(t, cmd.Start())
	t.Cleanup(func() {
		_ = cmd.Wait() // it was killed
		if log.Close(); t.Failed() {
			text := read(t, log.Name())
			t.Logf("%s logged:\n%s", program, text[max(0, len(text)-2000):])
		}
	})
}

func startPrometheus(t *testing.T, targets []target) *prometheus {
	t.Helper()
	var groups []any
	for _, x := range targets {
		// The operator gives every target its pod's namespace.
		labels := map[string]string{"cluster": x.cluster, "job": x.job, "namespace": sandbox.Namespace}
		groups = append(groups, map[string]any{"targets": []string{x.address}, "labels": labels})
	}
	rules, err := filepath.Abs(alertsFile)
	must(t, err)
	config, err := yaml.Marshal(map[string]any{
		"global":         map[string]string{"scrape_interval": "1s", "evaluation_interval": "5s"},
		"rule_files":     []string{rules},
		"scrape_configs": []any{map[string]any{"job_name": "godwit", "honor_labels": true, "static_configs": groups}},
	})
	must(t, err)
	dir, p := t.TempDir(), &prometheus{t, freeAddress(t), time.Now()}
	must(t, os.WriteFile(filepath.Join(dir, "config"), config, 0o600))
	background(t, testenv.Tool(t, "prometheus", "prometheus"),
		"--config.file="+filepath.Join(dir, "config"), "--storage.tsdb.path="+filepath.Join(dir, "data"), "--web.listen-address="+p.address)
	return p
}

func fetch(ctx context.Context, address, path string) ([]byte, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+address+path, nil)
	if err != nil {
		return nil, err
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if response.StatusCode != http.StatusOK {
		return nil, errors.Join(fmt.Errorf("%s: %s", response.Status, body), err)
	}
	return body, err
}

func (p *prometheus) ask(path string, values url.Values, data any) error {
	body, err := fetch(p.t.Context(), p.address, "/api/v1/"+path+"?"+values.Encode())
	if err != nil {
		return err
	}
	return json.Unmarshal(body, &struct{ Data any }{data})
}

// query returns the numbers that an expression gives now or, for a graph, has given since the start.
func (p *prometheus) query(expression string, graph bool) (numbers []float64, err error) {
	path, values := "query", url.Values{"query": {expression}}
	if graph {
		path, values["step"] = "query_range", []string{"1"}
		values["start"], values["end"] = []string{p.started.Format(time.RFC3339)}, []string{time.Now().Format(time.RFC3339)}
	}
	var data struct {
		Result []struct {
			Value  []any
			Values [][]any
		}
	}
	err = p.ask(path, values, &data)
	for _, series := range data.Result {
		for _, sample := range append(series.Values, series.Value) {
			if len(sample) == 2 {
				number, _ := strconv.ParseFloat(fmt.Sprint(sample[1]), 64)
				numbers = append(numbers, number)
			}
		}
	}
	return slices.DeleteFunc(numbers, func(n float64) bool { return math.IsNaN(n) || math.IsInf(n, 0) }), err
}

// await waits until an expression has a result, which for a comparison means that it holds.
func (p *prometheus) await(graph bool, expression string) {
	p.t.Helper()
	ctx, cancel := context.WithTimeout(p.t.Context(), 2*time.Minute)
	defer cancel()
	must(p.t, sandbox.Poll(ctx, func() error {
		numbers, err := p.query(expression, graph)
		if len(numbers) > 0 {
			return nil
		}
		time.Sleep(200 * time.Millisecond) // nothing changes between scrapes
		var seen []string
		for _, selector := range selectors.FindAllString(expression, -1) {
			numbers, _ := p.query(selector, false)
			seen = append(seen, fmt.Sprint(selector, " is ", numbers))
		}
		return errors.Join(fmt.Errorf("no data for %s, where %v", expression, seen), err)
	}))
}

func (p *prometheus) sees(format string, args ...any) {
	p.t.Helper()
	p.await(false, fmt.Sprintf(format, args...))
}

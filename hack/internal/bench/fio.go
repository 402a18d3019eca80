package bench

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"os/exec"
	"time"

	"github.com/godwit-storage/godwit/internal/testenv"
)

// URI names an NBD export on a Unix socket, as fio and QEMU take it.
func URI(socket, export string) string { return "nbd+unix:///" + export + "?socket=" + socket }

// FioJob is how long a job's writes took, and how much of a core fio used for them.
type FioJob struct{ Took, CPU time.Duration }

// Fio runs one job that writes to an NBD export.
func Fio(ctx context.Context, uri string, options ...string) (FioJob, error) {
	program, err := testenv.Find("fio", "fio")
	if err != nil {
		return FioJob{}, err
	}
	common := []string{"--name=job", "--thread", "--ioengine=nbd", "--uri=" + uri, "--output-format=json"}
	out, err := exec.CommandContext(ctx, program, append(common, options...)...).CombinedOutput()
	var job struct {
		Write  struct{ Runtime int64 }
		User   float64 `json:"usr_cpu"`
		System float64 `json:"sys_cpu"`
	}
	if err == nil {
		err = DecodeFio(out, &job)
	}
	if err != nil {
		return FioJob{}, fmt.Errorf("fio on %s: %w\n%.2000s", uri, err, out)
	}
	took := time.Duration(job.Write.Runtime) * time.Millisecond
	return FioJob{took, time.Duration(float64(took) * (job.User + job.System) / 100)}, nil
}

// DecodeFio reads the only job of a report in JSON.
func DecodeFio(output []byte, job any) error {
	var report struct{ Jobs []json.RawMessage }
	// The engines' greetings come first.
	if err := json.NewDecoder(bytes.NewReader(output[max(0, bytes.IndexByte(output, '{')):])).Decode(&report); err != nil {
		return err
	}
	if len(report.Jobs) != 1 {
		return fmt.Errorf("the report has %d jobs", len(report.Jobs))
	}
	return json.Unmarshal(report.Jobs[0], job)
}

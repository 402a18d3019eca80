//go:build linux

package main

import (
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
)

func TestBadCommandLinesNameTheMend(t *testing.T) {
	for line, mend := range map[string]string{
		"agent":                         "--node is required",
		"agent --capacity 20":           "such as 128Mi",
		"agent --capacity 2GB":          "such as 128Mi",
		"agent --map-cache -1Gi":        "such as 128Mi",
		"controller --replace-after 0s": "must be positive",
		"keeper --run-dir=":             "--run-dir is required",
		"promote --node a":              "name one volume",
		"promote db":                    "--node is required",

		"migrate db":                                 "--site is required",
		"migrate --site dr":                          "either volumes or --vm",
		"migrate db --vm db --site dr":               "either volumes or --vm",
		"migrate db --site dr --hand-over":           "name it with --vm",
		"migrate db --site dr --bandwidth-limit 1MB": "such as 10Mi",

		"agent --node a --data-dir d --nbd-socket s --listen l --kubelet-dir k": "must be absolute",
	} {
		cmd := rootCommand()
		cmd.SetArgs(strings.Fields(line))
		if err := cmd.Execute(); err == nil || !strings.Contains(err.Error(), mend) {
			t.Errorf("godwit %s: got %v, want %q", line, err, mend)
		}
	}
}

// None of these lines may get as far as a kubeconfig.
func TestMistakesInTheCommandLineHaveTheirOwnExitCode(t *testing.T) {
	for line, mend := range map[string]string{
		"stauts":                                "Did you mean this?\n\tstatus",
		"mirror begin db":                       "unknown command",
		"--context east agent":                  "unknown flag: --context",
		"-n prod status a b":                    "name one volume",
		"status db -A":                          "use -n",
		"status -o xml":                         "json, yaml, wide",
		"checkpoint -n prod create":             "either volumes or --vm",
		"checkpoint create db --skip-freeze":    "name it with --vm",
		"checkpoint create db --timeout 5":      "such as 30s",
		"checkpoint create db --timeout -1s":    "such as 30s",
		"checkpoint delete":                     "name the checkpoints",
		"restore a --to b --in-place":           "none of the others",
		"restore a --to=":                       "--to is empty",
		"restore a --volume b":                  "with --to",
		"mirror start db":                       "--site is required",
		"migrate a --site b --dry-run --wait=0": "leave out --wait",
		"doctor nodes":                          "unknown command",
		"doctor node --data-dir data":           "must be absolute",
		"doctor node --front-end ublk":          "auto, nbd or fuse",

		"pair invite a --address a:1 --namespaces a --quota 1e999999999": "such as 500Gi",
	} {
		err := invoked("godwit", strings.Fields(line)...).Execute()
		if err == nil || !strings.Contains(err.Error(), mend) || exitCode(err) != exitUsage {
			t.Errorf("godwit %s: got %v, want a usage error with %q", line, err, mend)
		}
	}
}

func TestEveryExampleIsAValidCommandLine(t *testing.T) {
	var lines []string
	visit(invoked("/usr/bin/kubectl-godwit"), func(cmd *cobra.Command) { lines = slices.AppendSeq(lines, strings.Lines(cmd.Example)) })
	for _, line := range lines {
		args, ok := strings.CutPrefix(strings.TrimSpace(line), "kubectl godwit ")
		if end := strings.IndexAny(args, "|<>#"); end >= 0 {
			args = args[:end]
		}
		ran, root := false, invoked("godwit", strings.Fields(args)...)
		visit(root, func(cmd *cobra.Command) {
			cmd.RunE = func(cmd *cobra.Command, _ []string) error { ran = cmd != root; return nil }
		})
		if err := root.Execute(); !ok || err != nil || !ran {
			t.Errorf("%s: %v", line, err)
		}
	}
}

func TestOutputFormats(t *testing.T) {
	value := struct {
		Name string `json:"name"`
	}{"a<b"}
	for format, want := range map[string]string{
		"json": "{\n    \"name\": \"a<b\"\n}\n",
		"yaml": "name: a<b\n",
		"":     "NAME      FAULT\n [2Ja b   <none>\n",
	} {
		var got strings.Builder
		err := (&output{format: format}).print(&got, value, func(w io.Writer) { table(w, [][]string{{"NAME", "FAULT"}, {"\x1b[2Ja\nb", ""}}) })
		if err != nil || got.String() != want {
			t.Errorf("-o %s: got %q and %v, want %q", format, &got, err, want)
		}
	}
}

func FuzzByteCount(f *testing.F) {
	for _, seed := range []string{"0", "2Gi", "1.5G", "100m", "1e999999999", "999999999999999999Pi"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		var size byteCount
		if size.Set(text) == nil && size != 0 && (size < 1<<20 || size > 1<<60) {
			t.Errorf("%q gave %d", text, size)
		}
	})
}

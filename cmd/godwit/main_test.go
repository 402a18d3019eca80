package main

import (
	"strings"
	"testing"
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

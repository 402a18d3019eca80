package e2e

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/godwit-storage/godwit/test/e2e/internal/lab"
)

var podCommand = regexp.MustCompile("kubectl -n godwit-system ([^`\n]+)")

// testRunbooks runs the commands that need Godwit's pods, which no sandbox has.
func testRunbooks(t *testing.T, l *lab.Lab) {
	text, err := os.ReadFile(l.Source("docs", "runbooks.md"))
	l.Must(err)
	commands := podCommand.FindAllStringSubmatch(string(text), -1)
	if len(commands) == 0 {
		t.Fatal("found no command")
	}
	var pod string
	for _, command := range commands {
		if strings.Contains(command[1], "--previous") {
			continue // no pod has restarted
		}
		args := strings.Fields(strings.NewReplacer("NODE", "node-1", "POD", pod).Replace(command[1]))
		lines := strings.Split(l.Kubectl(append([]string{"-n", lab.Namespace}, args...)...), "\n")
		if lines[0] == "" {
			t.Fatalf("%s prints nothing", command[0])
		}
		if strings.Contains(command[1], "NODE") {
			pod = strings.Fields(lines[len(lines)-1])[0]
		}
	}
}

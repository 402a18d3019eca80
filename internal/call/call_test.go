package call

import (
	"bufio"
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/godwit-storage/godwit/internal/pki"
)

const (
	echo   Method[string, string] = "/echo"
	repeat Download[int]          = "/repeat"
	greet  Stream[string]         = "/greet"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// newCluster returns a function that certifies nodes under one authority.
func newCluster(t *testing.T) func(node string) *pki.Identity {
	authority := &pki.Authority{}
	_, err := authority.Rotate(time.Now())
	must(t, err)
	return func(node string) *pki.Identity {
		id := pki.NewIdentity(t.TempDir(), node)
		must(t, id.Load())
		request, err := id.Request(nil)
		must(t, err)
		certificate, err := authority.Certify(node, request, nil, time.Now())
		must(t, err)
		must(t, id.Install(certificate, authority.Bundle()))
		return id
	}
}

// agent is the node "a", with a client on the node "b".
type agent struct {
	mux     *http.ServeMux
	links   net.Listener
	certify func(string) *pki.Identity
	client  *Client
}

func newAgent(t *testing.T) *agent {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	links, calls := Split(l)
	a := &agent{mux: http.NewServeMux(), links: links, certify: newCluster(t)}
	own := a.certify("a")
	var serving sync.WaitGroup
	serving.Go(func() {
		if err := Serve(t.Context(), calls, own, a.mux, slog.New(slog.DiscardHandler)); err != nil {
			t.Error(err)
		}
	})
	t.Cleanup(func() {
		serving.Wait()
		links.Close()
	})
	a.client = a.clientWith(t, a.certify("b"))
	echo.Handle(a.mux, func(_ context.Context, text string) (string, error) {
		if reason, refused := strings.CutPrefix(text, "refuse "); refused {
			return "", Refuse(reason, "not %s", "today")
		}
		return text, nil
	})
	return a
}

func (a *agent) clientWith(t *testing.T, credentials pki.Credentials) *Client {
	c := NewClient(func(context.Context, string) (string, pki.Credentials, error) {
		return a.links.Addr().String(), credentials, nil
	})
	t.Cleanup(c.Close)
	return c
}

func requireError(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want an error with %q", err, want)
	}
}

func TestAnswersAndRefusals(t *testing.T) {
	a, ctx := newAgent(t), t.Context()
	if got, err := echo.Call(ctx, a.client, "a", "a \"text\"\n"); err != nil || got != "a \"text\"\n" {
		t.Errorf("got %q, %v", got, err)
	}
	if _, err := echo.Call(ctx, a.client, "a", "refuse Busy"); Reason(err) != "Busy" || err.Error() != "not today" {
		t.Errorf("got %v, for the reason %q", err, Reason(err))
	}
	_, err := Method[string, string]("/unknown").Call(ctx, a.client, "a", "")
	requireError(t, err, "older release")
	_, err = Method[int, string](echo).Call(ctx, a.client, "a", 1)
	requireError(t, err, "cannot unmarshal")

	repeat.Handle(a.mux, func(_ context.Context, n int) ([]byte, error) { return bytes.Repeat([]byte{7}, n), nil })
	p := make([]byte, 100_000)
	if must(t, repeat.Call(ctx, a.client, "a", len(p), p)); bytes.Count(p, []byte{7}) != len(p) {
		t.Error("the download differs")
	}
	requireError(t, repeat.Call(ctx, a.client, "a", len(p)-1, p), "bytes instead of")
	requireError(t, repeat.Call(ctx, a.client, "a", len(p)+1, p), "bytes instead of")
}

func TestADownloadThatIsCutShortFails(t *testing.T) {
	a := newAgent(t)
	a.mux.HandleFunc(string(repeat), func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Length", "8")
		_, _ = w.Write([]byte("half"))
	})
	if err := repeat.Call(t.Context(), a.client, "a", 8, make([]byte, 8)); !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("got %v", err)
	}
}

// foreign trusts the cluster, which has not certified it.
type foreign struct {
	*pki.Identity
	own *pki.Identity
}

func (f foreign) Certificate() (*tls.Certificate, error) { return f.own.Certificate() }

func TestBothSidesMustBeWhoTheySay(t *testing.T) {
	a := newAgent(t)
	_, err := echo.Call(t.Context(), a.client, "c", "")
	requireError(t, err, `reached node "a" instead`)
	outsider := newCluster(t)("b")
	_, err = echo.Call(t.Context(), a.clientWith(t, outsider), "a", "")
	requireError(t, err, "verify the peer's certificate")
	_, err = echo.Call(t.Context(), a.clientWith(t, foreign{a.certify("b"), outsider}), "a", "")
	if _, answered := errors.AsType[*Error](err); err == nil || answered {
		t.Errorf("a node of another cluster got the answer %v", err)
	}
}

// lingering still reads for a moment after it has said goodbye, as on a busy machine.
type lingering struct{ *tls.Conn }

func (l lingering) Close() error {
	time.AfterFunc(100*time.Millisecond, func() { l.Conn.Close() })
	err := l.CloseWrite()
	time.Sleep(10 * time.Millisecond)
	return err
}

func TestWorkEndsWithItsCallerWhoIsNotRefused(t *testing.T) {
	const wait Method[int, int] = "/wait"
	a, cancels, ended := newAgent(t), make(chan func(), 1), make(chan struct{}, 1)
	a.client.transport.DialTLSContext = func(ctx context.Context, _, _ string) (net.Conn, error) {
		conn, err := a.client.dial(ctx, "a")
		if err != nil {
			return nil, err
		}
		return lingering{conn.(*tls.Conn)}, nil
	}
	wait.Handle(a.mux, func(ctx context.Context, _ int) (int, error) {
		(<-cancels)()
		<-ctx.Done()
		ended <- struct{}{}
		return 0, ctx.Err()
	})
	for range 30 {
		ctx, cancel := context.WithCancel(t.Context())
		cancels <- cancel
		if _, err := wait.Call(ctx, a.client, "a", 0); !errors.Is(err, context.Canceled) {
			t.Fatalf("got %T: %v", err, err)
		}
		<-ended
	}
}

func TestLinksShareThePort(t *testing.T) {
	a := newAgent(t)
	silent, err := net.Dial("tcp", a.links.Addr().String())
	must(t, err)
	defer silent.Close()
	near, err := net.Dial("tcp", a.links.Addr().String())
	must(t, err)
	_, err = near.Write([]byte("\x16hello"))
	must(t, errors.Join(err, near.Close()))
	_, err = echo.Call(t.Context(), a.client, "a", "")
	must(t, err)

	far, err := a.links.Accept()
	must(t, err)
	defer far.Close()
	if got, err := io.ReadAll(far); err != nil || string(got) != "\x16hello" {
		t.Errorf("the link got %q, %v", got, err)
	}
}

func TestAStreamCarriesBytesBothWays(t *testing.T) {
	a := newAgent(t)
	greet.Handle(a.mux, func(_ context.Context, name string) (func(net.Conn), error) {
		if name == "" {
			return nil, Refuse("Nameless", "say who you are")
		}
		return func(conn net.Conn) {
			_, _ = io.Copy(conn, io.MultiReader(strings.NewReader(name), io.LimitReader(conn, 2*maxOpeningBytes)))
		}, nil
	})
	if _, err := greet.Open(t.Context(), a.client, "a", ""); Reason(err) != "Nameless" {
		t.Errorf("got %v", err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	conn, err := greet.Open(ctx, a.client, "a", "b")
	cancel()
	must(t, err)
	defer conn.Close()
	sent := strings.Repeat("x", 2*maxOpeningBytes)
	go func() { _, _ = io.WriteString(conn, sent) }()
	if got, err := io.ReadAll(conn); err != nil || string(got) != "b"+sent {
		t.Errorf("got %d bytes, %v", len(got), err)
	}
}

// scripted is a connection whose answer is fixed.
type scripted struct {
	net.Conn
	answer io.Reader
}

func (s scripted) Read(p []byte) (int, error) { return s.answer.Read(p) }
func (scripted) Write(p []byte) (int, error)  { return len(p), nil }
func (scripted) Close() error                 { return nil }

const accepted = "HTTP/1.1 101 Switching Protocols\r\n"

func TestTheOpeningOfAStreamIsBounded(t *testing.T) {
	answer := strings.NewReader(accepted + "Long: " + strings.Repeat("x", 2*maxOpeningBytes) + "\r\n\r\n")
	if _, err := greet.OpenOn(t.Context(), scripted{answer: answer}, ""); err == nil || answer.Len() < maxOpeningBytes {
		t.Errorf("got %v, with %d bytes unread", err, answer.Len())
	}
}

// FuzzOpen requires a stream to begin exactly where its opening ends.
func FuzzOpen(f *testing.F) {
	f.Add(accepted + "\r\nfirst bytes")
	f.Add("HTTP/1.1 409 Conflict\r\n\r\n" + `{"reason":"Busy","message":"later"}`)
	f.Add("HTTP/1.1 409 Conflict\r\n\r\n" + `{"reason":"not\na word"}`)
	f.Add("SSH-2.0\r\n")
	f.Fuzz(func(t *testing.T, answer string) {
		conn, err := greet.OpenOn(t.Context(), scripted{answer: strings.NewReader(answer)}, "")
		if err != nil {
			if reason := Word(Reason(err)); err.Error() == "" || strings.ContainsAny(reason, " \n") {
				t.Errorf("the refusal is %q, for the reason %q", err, reason)
			}
			return
		}
		whole := bufio.NewReader(strings.NewReader(answer))
		response, err := http.ReadResponse(whole, nil)
		must(t, err)
		must(t, response.Body.Close())
		want, _ := io.ReadAll(whole)
		if got, _ := io.ReadAll(conn); !bytes.Equal(got, want) {
			t.Errorf("the stream begins with %q, not %q", got, want)
		}
	})
}

func TestABodyInPartsIsSentAgainWhenAKeptConnectionTurnsOutClosed(t *testing.T) {
	a := newAgent(t)
	_, err := echo.Call(t.Context(), a.client, "a", "")
	must(t, err)
	var first sync.Once
	a.mux.HandleFunc("/parts", func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		first.Do(func() { panic(http.ErrAbortHandler) })
		_, _ = w.Write(body)
	})
	response, err := a.client.Do(t.Context(), "a", http.MethodPost, "/parts", &net.Buffers{[]byte("one "), nil, []byte("body")})
	must(t, err)
	defer response.Body.Close()
	if got, err := io.ReadAll(response.Body); err != nil || string(got) != "one body" {
		t.Errorf("got %q, %v", got, err)
	}
}

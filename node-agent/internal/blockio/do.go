package blockio

import "context"

// Do submits a request and waits for it. If ctx ends first, the request stays in
// flight until the device is closed, and the caller must not touch it again.
func Do(ctx context.Context, d Device, r *Request) error {
	done := make(chan error, 1)
	r.Done = func(_ *Request, err error) { done <- err }
	d.Submit(r)
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

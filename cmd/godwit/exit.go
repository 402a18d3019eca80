package main

import (
	"context"
	"errors"

	"github.com/spf13/cobra"
)

// Scripts rely on these numbers.
const (
	exitFailed = 1
	exitUsage  = 2
	// exitFound says that a check ran, and found something wrong.
	exitFound = 3
	// exitUnfinished says that the command timed out or was interrupted.
	exitUnfinished = 4
)

type exitError struct {
	error
	code int
}

func (e exitError) Unwrap() error { return e.error }

func withExit(code int, err error) error { return exitError{err, code} }

// found ends a check, which has printed what it has found.
func found(count int, noun string) error {
	if count == 0 {
		return nil
	}
	return withExit(exitFound, errors.New("found "+counted(count, noun)))
}

// exitCode takes an error that has no code for one in the command line, since
// classifyErrors gives a code to all others.
func exitCode(err error) int {
	if exit, ok := errors.AsType[exitError](err); ok {
		return exit.code
	}
	return exitUsage
}

func classifyErrors(cmd *cobra.Command) {
	run := cmd.RunE
	if run == nil {
		return
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		err := run(cmd, args)
		switch _, classified := errors.AsType[exitError](err); {
		case err == nil || classified:
			return err
		case errors.Is(cmd.Context().Err(), context.Canceled):
			return withExit(exitUnfinished, err)
		}
		return withExit(exitFailed, err)
	}
}

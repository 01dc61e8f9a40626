//go:build unix

package main

import (
	"os"
	"os/signal"
	"syscall"
)

// onReopenSignal calls reopen after each SIGUSR1, also while a reload or a drain is under way, until stop is called.
func onReopenSignal(reopen func()) (stop func()) {
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGUSR1)
	go func() {
		for range signals {
			reopen()
		}
	}()
	return func() {
		signal.Stop(signals)
		close(signals)
	}
}

package main

// onReopenSignal does nothing, since Windows has no SIGUSR1, and does not let an open log be moved.
func onReopenSignal(func()) (stop func()) { return func() {} }

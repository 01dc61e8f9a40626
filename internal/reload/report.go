package reload

import "time"

// A Result says how a reload ended.
type Result struct {
	Edited      []string // the files whose change caused it; none for a call of Reload
	RecordsOnly bool     // no other file was read
	Err         error    // if it is not nil, nothing has changed

	// What a reload of everything has done, if it has succeeded.
	Changed      []string // the files that differ from when they were last applied
	KeptDNSCache bool
	KeptPool     bool
	Revoked      int // the tunnels, flows and requests that it has ended
}

// failures are those that no later reload has made good. Records that apply say nothing about the rest.
type failures struct{ whole, records failure }

type failure struct {
	at  time.Time
	err error
}

// report notes how a reload ended, and tells the server.
func (r *Reloader) report(result Result) {
	standing := *r.failures.Load()
	outcome := failure{time.Now(), result.Err}
	switch {
	case result.RecordsOnly:
		standing.records = outcome
	case result.Err != nil:
		standing.whole = outcome
	default:
		standing = failures{}
	}
	r.failures.Store(&standing)
	r.cfg.OnResult(result)
}

// Failure returns when and why the newest reload failed. The error is nil once a reload of the same files has succeeded.
func (r *Reloader) Failure() (at time.Time, err error) {
	standing := r.failures.Load()
	whole, records := standing.whole, standing.records
	switch {
	case records.err != nil && !records.at.Before(whole.at):
		return records.at, records.err
	case whole.err != nil:
		return whole.at, whole.err
	}
	return time.Time{}, nil
}

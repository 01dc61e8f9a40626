// Package publish is the zone factory of draft-ietf-tls-wkech-11, which a bare § in a comment refers to. It fetches
// the records that origins ask for, verifies that they work, and writes them to a zone.
package publish

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/textfile"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
	"github.com/svcbproxy/svcbproxy/internal/dns/svcb"
	"github.com/svcbproxy/svcbproxy/internal/dns/zonefile"
	"github.com/svcbproxy/svcbproxy/internal/tool/check"
)

const (
	// Bounds on the time between two polls of a source.
	minPollInterval = 500 * time.Millisecond
	maxPollInterval = time.Hour
	// retryInterval is the longest wait after a failed poll or commit.
	retryInterval = time.Minute
	// commitDelay lets changes from several sources gather into one write and one reload.
	commitDelay = 250 * time.Millisecond
	// verifyTimeoutFactor times the time-out of one connection is how long verifying a whole source may take.
	verifyTimeoutFactor = 6
	// maxRRsetSize keeps an RRset within one DNS message. A name server refuses the whole zone for one that is larger.
	maxRRsetSize = 32 << 10
)

// An Output is where records are published. All but Commit are called from many goroutines.
type Output interface {
	// Get returns the RRset as it is published.
	Get(context.Context, dnsmsg.Question) ([]dnsmsg.Record, error)
	// Survey looks at the zone, through DNS if it has no better view, and fails if the source's RRset would harm it.
	Survey(context.Context, *DNS, Source) (Survey, error)
	// Put replaces an RRset. It may take effect only at Commit.
	Put(context.Context, Change) error
	// Commit makes earlier Puts take effect. It does nothing if they all have.
	Commit(context.Context) error
}

// A Change replaces the RRset of a source.
type Change struct {
	Source
	Survey
	Old, New []dnsmsg.Record
}

// A Factory keeps the records of its sources, and of nothing else, up to date.
type Factory struct {
	Sources     []Source
	Prober      *check.Prober
	DNS         *DNS
	Output      Output
	Concurrency int
	DryRun      bool // print the difference to Diff, and change nothing
	Diff        io.Writer
	Log         io.Writer

	mu sync.Mutex // guards writes to Diff and Log
}

// errChangeStands is wrapped by an error of Put that leaves the new records in the zone.
var errChangeStands = errors.New("its records were changed")

// errFailed is returned by Once if any source failed. Each failure has been logged.
var errFailed = errors.New("not every origin could be published")

// Once refreshes every source once, and commits.
func (f *Factory) Once(ctx context.Context) error {
	outcomes := make([]outcome, len(f.Sources))
	semaphore := make(chan struct{}, f.Concurrency)
	var running sync.WaitGroup
	for i, s := range f.Sources {
		semaphore <- struct{}{}
		running.Go(func() {
			defer func() { <-semaphore }()
			outcomes[i] = f.refresh(ctx, s)
		})
	}
	running.Wait()

	anyUpToDate := slices.ContainsFunc(outcomes, func(o outcome) bool { return o.upToDate })
	anyFailed := slices.ContainsFunc(outcomes, func(o outcome) bool { return o.failed })
	if anyUpToDate && !f.DryRun {
		if err := f.Output.Commit(ctx); err != nil {
			return err
		}
	}
	if anyFailed {
		return errFailed
	}
	return nil
}

// Run polls until ctx ends. Each source has its own goroutine and schedule, so a slow one delays no other.
func (f *Factory) Run(ctx context.Context) {
	semaphore := make(chan struct{}, f.Concurrency)
	commitDue := make(chan struct{}, 1)
	var running sync.WaitGroup
	defer running.Wait()
	for _, s := range f.Sources {
		running.Go(func() { f.poll(ctx, s, semaphore, commitDue) })
	}
	var retry <-chan time.Time
	for {
		select {
		case <-commitDue:
			time.Sleep(commitDelay)
		case <-retry:
		case <-ctx.Done():
			return
		}
		if err := f.Output.Commit(context.WithoutCancel(ctx)); err != nil {
			f.logf("%v", err)
			retry = time.After(retryInterval)
		}
	}
}

// poll refreshes a source until ctx ends, and signals commitDue each time that its RRset is up to date.
func (f *Factory) poll(ctx context.Context, s Source, semaphore chan struct{}, commitDue chan<- struct{}) {
	for {
		select {
		case semaphore <- struct{}{}:
		case <-ctx.Done():
			return
		}
		o := f.refresh(ctx, s)
		<-semaphore
		if o.upToDate {
			select {
			case commitDue <- struct{}{}:
			default: // a commit is due already
			}
		}
		select {
		case <-time.After(o.pollInterval()):
		case <-ctx.Done():
			return
		}
	}
}

// An outcome is the result of refreshing one source. Both flags are set when only some of its endpoints work.
type outcome struct {
	upToDate bool   // the Output holds the records that should be published
	failed   bool   // the source, or one of its endpoints
	ttl      uint32 // of the document, or else of the published RRset; zero if neither is known
}

// pollInterval is the wait until the next refresh, which comes before the TTL runs out (§6.2).
func (o outcome) pollInterval() time.Duration {
	ttl := time.Duration(o.ttl) * time.Second
	interval := min(max(ttl*3/4, minPollInterval), maxPollInterval)
	switch {
	case !o.failed:
		return interval
	case o.ttl == 0:
		return retryInterval
	}
	return min(interval, retryInterval)
}

// refresh brings the RRset of one source up to date, and logs a failure.
func (f *Factory) refresh(ctx context.Context, s Source) outcome {
	var o outcome
	err := f.update(ctx, s, &o)
	if err == nil {
		o.upToDate = true
		return o
	}
	o.failed = true
	switch {
	case errors.Is(err, errChangeStands):
		f.logf("%s: %v", s.Question, err)
	case ctx.Err() == nil:
		f.logf("%s: failed, and its records stay as they are: %v", s.Question, err)
	}
	return o
}

// update loads the source's document and, if it differs from what is published, publishes the records that work. It
// notes in o the TTL, and whether an endpoint was left out.
func (f *Factory) update(ctx context.Context, s Source, o *outcome) error {
	published, err := f.Output.Get(ctx, s.Question)
	if err != nil {
		return err
	}
	if len(published) > 0 {
		o.ttl = published[0].TTL
	}
	doc, err := s.load(ctx, f.Prober)
	if err != nil {
		return err
	}
	o.ttl = doc.TTL()
	requested, err := doc.RRset(s.Question)
	if err != nil {
		return err
	}
	if sameRRset(requested, published) {
		return nil
	}

	survey, err := f.Output.Survey(ctx, f.DNS, s)
	if err != nil {
		return err
	}
	change := Change{Source: s, Survey: survey, Old: published}
	working, faults, err := f.selectWorking(ctx, change, doc.Records)
	if err != nil {
		return err
	}
	for _, fault := range faults { // the endpoints that work are still published (§6.2)
		o.failed = true
		f.logf("%s: left out %s", s.Question, fault)
	}

	doc.Records = working
	change.New, err = doc.RRset(s.Question)
	if err != nil {
		return err
	}
	if sameRRset(change.New, change.Old) {
		return nil
	}
	return f.apply(ctx, change)
}

// selectWorking returns the records that work, and why each other does not. It fails if the RRset had better stay as it
// is than be replaced by those records.
func (f *Factory) selectWorking(ctx context.Context, c Change, records []svcb.Record) (working []svcb.Record, faults []string, err error) {
	timeout := verifyTimeoutFactor * f.Prober.Timeout()
	ctx, cancel := context.WithTimeoutCause(ctx, timeout, errors.New("the origin has used up its time"))
	defer cancel()
	working, faults = f.verifyAll(ctx, c, records)

	// A key that is announced a moment too early must not take ECH away from the site.
	losesECH := len(c.Old) > 0 && anyHasECH(records) && !anyHasECH(working)
	// A record that failed only because time ran out may well work.
	cutShort := len(faults) > 0 && ctx.Err() != nil
	if len(working) == 0 || losesECH || cutShort {
		return nil, nil, errors.New(strings.Join(faults, "; "))
	}
	return working, faults, nil
}

func anyHasECH(records []svcb.Record) bool {
	return slices.ContainsFunc(records, func(r svcb.Record) bool { return r.Has(svcb.KeyECH) })
}

// apply makes a change, or in a dry run prints it.
func (f *Factory) apply(ctx context.Context, c Change) error {
	size := 0
	for _, r := range c.New {
		size += len(r.Data)
	}
	if size > maxRRsetSize {
		return fmt.Errorf("the records take more than %d bytes", maxRRsetSize)
	}
	if f.DryRun {
		return f.printDiff(c.Old, c.New)
	}
	if err := f.Output.Put(ctx, c); err != nil {
		return err
	}
	if c.unseen {
		f.logf("%s: DNS is off, so check yourself that %s is no CNAME and does not live by a wildcard", c.Question, c.host())
	}
	f.logf("%s: changed", c.Question)
	return nil
}

func (f *Factory) printDiff(old, set []dnsmsg.Record) error {
	var diff strings.Builder
	for _, line := range linesOnlyIn(old, set) {
		diff.WriteString("- " + line)
	}
	for _, line := range linesOnlyIn(set, old) {
		diff.WriteString("+ " + line)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	_, err := io.WriteString(f.Diff, diff.String())
	return err
}

// linesOnlyIn returns the zone-file lines of the records that are in set and not in other.
func linesOnlyIn(set, other []dnsmsg.Record) (lines []string) {
	for line := range strings.Lines(zonefile.Format(set)) {
		inOther := slices.ContainsFunc(other, func(r dnsmsg.Record) bool { return r.String()+"\n" == line })
		if !inOther {
			lines = append(lines, line)
		}
	}
	return lines
}

// sameRRset reports whether a and b have the same records and TTL, in any order.
func sameRRset(a, b []dnsmsg.Record) bool {
	return len(linesOnlyIn(a, b)) == 0 && len(linesOnlyIn(b, a)) == 0
}

func (f *Factory) logf(format string, args ...any) {
	f.mu.Lock()
	defer f.mu.Unlock()
	fmt.Fprintln(f.Log, textfile.Printable(fmt.Sprintf(format, args...)))
}

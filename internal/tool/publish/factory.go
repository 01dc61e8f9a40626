// Package publish is the zone factory of draft-ietf-tls-wkech-11, whose sections the comments cite. It fetches what
// origins say their records should be, proves that it works, and writes it to a zone.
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
	minPoll     = 500 * time.Millisecond
	maxPoll     = time.Hour
	retryPoll   = time.Minute
	commitDelay = 250 * time.Millisecond // lets changes gather into one write and one reload
	// probingTimeouts is how many connections' time-outs the endpoints of one origin may take in all.
	probingTimeouts = 6
)

// An Output is where records are published. Get and Put are called from many goroutines.
type Output interface {
	// Get returns the set as it is published.
	Get(context.Context, dnsmsg.Question) ([]dnsmsg.Record, error)
	// Put replaces a set. It may take effect only at Commit.
	Put(context.Context, dnsmsg.Question, []dnsmsg.Record) error
	// Commit finishes what is outstanding, if anything is.
	Commit(context.Context) error
}

// A Factory keeps the records of its sources, and of nothing else, up to date.
type Factory struct {
	Sources     []Source
	Prober      *check.Prober
	Output      Output
	Concurrency int
	DryRun      bool // print the difference to Diff, and change nothing
	Diff        io.Writer
	Log         io.Writer

	mu    sync.Mutex // for Diff and Log
	slots chan struct{}
}

// errFailed is returned by Once if any source failed. Each failure has been logged.
var errFailed = errors.New("not every origin could be published")

// Once runs one round.
func (f *Factory) Once(ctx context.Context) error {
	f.slots = make(chan struct{}, f.Concurrency)
	outcomes := make([]outcome, len(f.Sources))
	var running sync.WaitGroup
	for i, s := range f.Sources {
		f.slots <- struct{}{}
		running.Go(func() { outcomes[i] = f.refresh(ctx, s) })
	}
	running.Wait()
	if slices.ContainsFunc(outcomes, func(o outcome) bool { return o.passed }) && !f.DryRun {
		if err := f.Output.Commit(ctx); err != nil {
			return err
		}
	}
	if slices.ContainsFunc(outcomes, func(o outcome) bool { return o.failed }) {
		return errFailed
	}
	return nil
}

// Run polls until ctx ends. Each source keeps its own time, in its own goroutine, so a slow one holds up no other.
func (f *Factory) Run(ctx context.Context) {
	f.slots = make(chan struct{}, f.Concurrency)
	passed := make(chan struct{}, 1)
	var running sync.WaitGroup
	defer running.Wait()
	for _, s := range f.Sources {
		running.Go(func() { f.poll(ctx, s, passed) })
	}
	var retry <-chan time.Time
	for {
		select {
		case <-passed:
			time.Sleep(commitDelay)
		case <-retry:
		case <-ctx.Done():
			return
		}
		if err := f.Output.Commit(context.WithoutCancel(ctx)); err != nil {
			f.logf("%v", err)
			retry = time.After(retryPoll)
		}
	}
}

func (f *Factory) poll(ctx context.Context, s Source, passed chan<- struct{}) {
	for {
		select {
		case f.slots <- struct{}{}:
		case <-ctx.Done():
			return
		}
		o := f.refresh(ctx, s)
		if o.passed {
			select {
			case passed <- struct{}{}:
			default:
			}
		}
		select {
		case <-time.After(o.nextPoll()):
		case <-ctx.Done():
			return
		}
	}
}

// An outcome can have both passed and failed: when only some endpoints work.
type outcome struct {
	passed, failed bool
	ttl            uint32
}

// nextPoll comes before the TTL runs out (§6.2).
func (o outcome) nextPoll() time.Duration {
	wait := min(max(time.Duration(o.ttl)*time.Second*3/4, minPoll), maxPoll)
	if o.failed && (o.ttl == 0 || wait > retryPoll) {
		return retryPoll
	}
	return wait
}

// refresh brings one set up to date, and gives back the slot that the caller took.
func (f *Factory) refresh(ctx context.Context, s Source) (o outcome) {
	defer func() { <-f.slots }()
	old, err := f.Output.Get(ctx, s.Question)
	if len(old) > 0 {
		o.ttl = old[0].TTL
	}
	if err == nil {
		err = f.update(ctx, s, old, &o)
	}
	if err != nil {
		if o.failed = true; ctx.Err() == nil {
			f.logf("%s: failed, and its records stay as they are: %v", s.Question, err)
		}
	}
	return o
}

func (f *Factory) update(ctx context.Context, s Source, old []dnsmsg.Record, o *outcome) error {
	doc, err := s.load(ctx, f.Prober)
	if err != nil {
		return err
	}
	o.ttl = doc.TTL()
	set, err := doc.RRset(s.Question)
	if err != nil || sameSet(set, old) {
		o.passed = err == nil
		return err
	}
	if err := f.checkOwner(ctx, s); err != nil {
		return err
	}
	probing, cancel := context.WithTimeoutCause(ctx, probingTimeouts*f.Prober.Timeout(), errors.New("the origin has used up its time"))
	defer cancel()
	hasECH := func(r svcb.Record) bool { return r.Has(svcb.KeyECH) }
	offersECH := slices.ContainsFunc(doc.Records, hasECH)
	var faults []string
	doc.Records, faults = f.verifyAll(probing, s, doc.Records)
	// A key that is announced a moment too early must not take ECH away from the site.
	if losesECH := offersECH && len(old) > 0 && !slices.ContainsFunc(doc.Records, hasECH); losesECH || len(doc.Records) == 0 || faults != nil && probing.Err() != nil {
		return errors.New(strings.Join(faults, "; "))
	}
	for _, fault := range faults { // the endpoints that pass are still published (§6.2)
		o.failed = true
		f.logf("%s: left out %s", s.Question, fault)
	}
	if set, err = doc.RRset(s.Question); err == nil && !sameSet(set, old) {
		err = f.replace(ctx, s, old, set)
	}
	o.passed = err == nil
	return err
}

// maxSetSize keeps a set within one DNS message. A name server refuses the whole zone for one that is larger.
const maxSetSize = 32 << 10

func (f *Factory) replace(ctx context.Context, s Source, old, set []dnsmsg.Record) error {
	size := 0
	for _, r := range set {
		size += len(r.Data)
	}
	if size > maxSetSize {
		return fmt.Errorf("the records take more than %d bytes", maxSetSize)
	}
	if f.DryRun {
		f.mu.Lock()
		defer f.mu.Unlock()
		_, err := io.WriteString(f.Diff, difference("-", old, set)+difference("+", set, old))
		return err
	}
	if err := f.Output.Put(ctx, s.Question, set); err != nil {
		return err
	}
	f.logf("%s: changed", s.Question)
	return nil
}

// difference lists the records of a that b lacks.
func difference(mark string, a, b []dnsmsg.Record) (text string) {
	for line := range strings.Lines(zonefile.Format(a)) {
		if !slices.ContainsFunc(b, func(r dnsmsg.Record) bool { return r.String()+"\n" == line }) {
			text += mark + " " + line
		}
	}
	return text
}

func sameSet(a, b []dnsmsg.Record) bool { return difference("", a, b)+difference("", b, a) == "" }

func (f *Factory) logf(format string, args ...any) {
	f.mu.Lock()
	defer f.mu.Unlock()
	fmt.Fprintln(f.Log, textfile.Printable(fmt.Sprintf(format, args...)))
}

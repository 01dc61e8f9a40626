package pages

import (
	"fmt"
	"slices"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/shell"
	"github.com/svcbproxy/svcbproxy/internal/fault"
)

// advice is what a page says of one failure.
type advice struct {
	Lead    string   // one plain sentence
	Context []string // what else the reader must know to understand it
	Steps   []step
	Waits   bool // for a route's target to answer
	// HungUp says that the target may be up, and fail on this request only. The page then waits only if a probe fails too.
	HungUp bool
}

// A step is one thing to try. The zero step stands for one that does not apply to this reader or request.
type step struct {
	Text string // with the names of flags in `backquotes`, so it must hold no text of a user's but normal hosts
	Code string // a command, or a flag with its value, ready to paste
}

// A span is a piece of a step's text.
type span struct {
	Text   string
	IsCode bool
}

// Spans splits the text at its backquotes.
func (s step) Spans() []span {
	var spans []span
	for i, text := range strings.Split(s.Text, "`") {
		spans = append(spans, span{Text: text, IsCode: i%2 == 1})
	}
	return spans
}

// lead starts advice with a sentence. A host at its start keeps its lower case.
func lead(format string, args ...any) advice {
	text := fmt.Sprintf(format, args...)
	if rest, ok := strings.CutPrefix(text, "the "); ok {
		text = "The " + rest
	}
	return advice{Lead: text}
}

// because adds the sentences that are not empty.
func (a advice) because(sentences ...string) advice {
	a.Context = slices.DeleteFunc(slices.Concat(a.Context, sentences), func(s string) bool { return s == "" })
	return a
}

// try adds the steps that apply.
func (a advice) try(steps ...step) advice {
	a.Steps = slices.DeleteFunc(slices.Concat(a.Steps, steps), func(s step) bool { return s == step{} })
	return a
}

// when returns value if the condition holds, and otherwise the zero value, which because and try leave out.
func when[T string | step](condition bool, value T) (zero T) {
	if condition {
		return value
	}
	return zero
}

// advise chooses the advice for the failure.
func (f facts) advise() advice {
	a := f.adviseOnKind()
	if f.sentForm() {
		a = a.because("The form may have reached the server. Find out whether it took effect before you send it again.")
	}
	return a
}

func (f facts) adviseOnKind() advice {
	switch f.failure.Kind {
	case fault.BadRequest, fault.HeadTooLarge, fault.SlowClient, fault.ClientTLS:
		return f.badRequest()
	case fault.Misdirected:
		return f.misdirected()
	case fault.Unsupported:
		return f.unsupported()
	case fault.Unauthenticated:
		return f.unauthenticated()
	case fault.RateLimited, fault.Overloaded:
		return f.limited()
	case fault.Denied:
		return f.denied()
	case fault.AddressDenied:
		return f.addressDenied()
	case fault.Loop:
		return f.loop()
	case fault.NoSuchHost:
		return f.noSuchHost()
	case fault.DNSFailed, fault.DNSTimeout:
		return f.dnsFailed()
	case fault.NoEndpoint:
		return f.noEndpoint()
	case fault.Refused, fault.Timeout, fault.NoRoute:
		return f.unreachable()
	case fault.Certificate:
		return f.badCertificate()
	case fault.TLS:
		return f.badHandshake()
	case fault.Parent:
		return f.parentFailed()
	case fault.Terminated, fault.BadResponse:
		return f.badResponse()
	case fault.Idle:
		return f.idle()
	case fault.Revoked:
		return lead("The proxy's operator has ended this request").try(f.askOperator())
	case fault.Expired:
		return lead("The request took longer than the proxy allows").
			try(f.operator("To allow more time, raise --max-lifetime.", ""), f.askOperator())
	case fault.Shutdown:
		return lead("The proxy is shutting down").try(step{Text: "Reload the page when the proxy runs again."})
	}
	return lead("The proxy failed to serve this request").
		try(f.operator("Look for the cause in what the proxy has printed.", ""), f.askOperator())
}

var tryLater = step{Text: "Try again in a moment."}

// operator returns a step that only a reader at the proxy's machine can take.
func (f facts) operator(text, code string) step { return when(f.Local, step{Text: text, Code: code}) }

// flag returns the step of starting the proxy with a flag. purpose begins the sentence.
func (f facts) flag(purpose, name string, value any) step {
	return f.operator(purpose+", start the proxy with:", name+" "+shell.Quote(fmt.Sprint(value)))
}

// askOperator is what is left to a reader elsewhere.
func (f facts) askOperator() step {
	return when(!f.Local, step{Text: "Ask whoever runs this proxy, and give them the details below."})
}

// command returns the step of running resolve or check on the request's origin, with the proxy's own DNS.
func (f facts) command(text, name string) step {
	flags, ok := f.Setup.lookupFlags()
	words := append([]string{"svcbproxy", name, f.url()}, flags...)
	return when(ok, f.operator(text, strings.Join(words, " ")))
}

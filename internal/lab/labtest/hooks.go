package labtest

import (
	"slices"
	"sync"
	"testing"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/lab"
)

// Drop is a DNS hook that never answers the given queries, or any if none is given.
func Drop(queries ...string) lab.Hook {
	return func(query string, _ *dns.Msg) bool {
		return !selects(queries, query)
	}
}

// Rcode is a DNS hook that answers the given queries, or all if none is given, with an error code.
func Rcode(rcode int, queries ...string) lab.Hook {
	return func(query string, reply *dns.Msg) bool {
		if selects(queries, query) {
			reply.Rcode = rcode
			reply.Answer, reply.Ns = nil, nil
		}
		return true
	}
}

// selects takes an empty list for every query.
func selects(queries []string, query string) bool {
	return len(queries) == 0 || slices.Contains(queries, query)
}

// Hold is a DNS hook that keeps back the answers to the given queries until release is called or the test ends.
// Further calls of release do nothing.
func Hold(t testing.TB, queries ...string) (hook lab.Hook, release func()) {
	released := make(chan struct{})
	hook = func(query string, _ *dns.Msg) bool {
		if slices.Contains(queries, query) {
			select {
			case <-released:
			case <-t.Context().Done():
			}
		}
		return true
	}
	return hook, sync.OnceFunc(func() { close(released) })
}

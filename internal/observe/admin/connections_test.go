package admin

import (
	"net/url"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
)

func FuzzQuery(f *testing.F) {
	for _, seed := range []string{"", "limit=0", "limit=1&filter=GET+a", "limit=5001", "after=1&until=2&detail=1", "errors=1&changed=1"} {
		f.Add(seed)
	}
	history := journal.New(4)
	for range 3 {
		history.Publish(&journal.Entry{Method: "GET"}, nil)
		history.Close(&journal.Entry{Method: "GET", Path: "/a", Status: 404}, nil)
	}
	f.Fuzz(func(t *testing.T, text string) {
		form, _ := url.ParseQuery(text) // as a request's, it keeps the pairs that are sound
		q, err := parseQuery(form)
		if err != nil {
			return
		}
		listed := list(history, q, newDetail)
		if q.limit > maxRows || len(listed) > q.limit {
			t.Errorf("%q lists %d, with a limit of %d", text, len(listed), q.limit)
		}
		for _, d := range listed {
			if d.ID <= q.after || d.ID > q.until {
				t.Errorf("%q lists the id %d", text, d.ID)
			}
		}
	})
}

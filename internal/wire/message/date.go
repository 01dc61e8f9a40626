package message

import (
	"net/http"
	"sync/atomic"
	"time"
)

type date struct {
	second int64
	text   string
}

var lastDate atomic.Pointer[date]

// Now returns the value for a Date field. It is formatted once a second, so that a response costs no allocation.
func Now() string {
	now := time.Now()
	last := lastDate.Load()
	if last == nil || last.second != now.Unix() {
		last = &date{second: now.Unix(), text: now.UTC().Format(http.TimeFormat)}
		lastDate.Store(last)
	}
	return last.text
}

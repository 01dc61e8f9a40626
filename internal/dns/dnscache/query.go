package dnscache

import (
	"sync"
	"time"
)

// A Query is a DNS query in flight. Every caller that asks the same question meanwhile shares it.
type Query struct {
	Started  time.Time
	Previous *Answer // what the cache held when the query began, however old; nil if nothing

	serveStale time.Duration

	mu       sync.Mutex
	answer   *Answer
	watchers []chan<- struct{}
}

// Answer returns the answer, or nil while there is none yet.
func (q *Query) Answer() *Answer {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.answer
}

// Notify signals wake once the query has its answer. One buffered channel can watch many queries.
func (q *Query) Notify(wake chan<- struct{}) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.answer != nil {
		signal(wake)
	} else {
		q.watchers = append(q.watchers, wake)
	}
}

func (q *Query) finish(a *Answer) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.answer = a
	for _, wake := range q.watchers {
		signal(wake)
	}
	q.watchers = nil
}

// signal sends on wake without blocking. If the buffer is full, the receiver will wake anyway.
func signal(wake chan<- struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}

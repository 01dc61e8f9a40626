package h2

import "sync"

type chunk struct {
	data       *[frameSize]byte // apart, so that it fills its allocation exactly
	start, end int
	next       *chunk
}

var chunks = sync.Pool{New: func() any { return &chunk{data: new([frameSize]byte)} }}

// A chunkQueue is a queue of bytes that holds little more memory than it has content, however that was framed.
type chunkQueue struct {
	first, last *chunk
	size        int
}

func (q *chunkQueue) write(p []byte) {
	q.size += len(p)
	for len(p) > 0 {
		switch {
		case q.first == nil:
			q.first = chunks.Get().(*chunk)
			q.last = q.first
		case q.last.end == frameSize:
			q.last.next = chunks.Get().(*chunk)
			q.last = q.last.next
		}
		n := copy(q.last.data[q.last.end:], p)
		q.last.end += n
		p = p[n:]
	}
}

func (q *chunkQueue) read(p []byte) int {
	total := 0
	for q.first != nil && total < len(p) {
		n := copy(p[total:], q.first.data[q.first.start:q.first.end])
		q.first.start += n
		total += n
		if q.first.start == q.first.end {
			q.dropFirst()
		}
	}
	q.size -= total
	return total
}

func (q *chunkQueue) clear() {
	for q.first != nil {
		q.dropFirst()
	}
	q.size = 0
}

func (q *chunkQueue) dropFirst() {
	dropped := q.first
	q.first = dropped.next
	if q.first == nil {
		q.last = nil
	}
	*dropped = chunk{data: dropped.data}
	chunks.Put(dropped)
}

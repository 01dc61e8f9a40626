package message

import (
	"fmt"
	"io"
)

// A Meter holds content to its declared length.
type Meter struct {
	Length int64 // or Unknown
	seen   int64
}

// Add counts n more bytes. It returns how many of them are within the length, and an error if not all are.
func (m *Meter) Add(n int) (int, error) {
	if m.Length != Unknown && int64(n) > m.Length-m.seen {
		within := m.Length - m.seen
		m.seen = m.Length
		return int(within), fmt.Errorf("more content than the %d bytes declared", m.Length)
	}
	m.seen += int64(n)
	return n, nil
}

// Seen returns how many bytes have been counted.
func (m *Meter) Seen() int64 { return m.seen }

// End returns an error if the content may not end here.
func (m *Meter) End() error {
	if m.seen < m.Length {
		return fmt.Errorf("the content ended after %d of the %d bytes declared: %w", m.seen, m.Length, io.ErrUnexpectedEOF)
	}
	return nil
}

// A MeteredBody is a body that fails, as an error of its own, if it is not of the declared length.
type MeteredBody struct {
	Body
	Meter Meter
}

func (b *MeteredBody) Read(p []byte) (int, error) {
	n, err := b.Body.Read(p)
	if _, excess := b.Meter.Add(n); excess != nil {
		return 0, excess
	}
	if err == io.EOF {
		if short := b.Meter.End(); short != nil {
			return n, short
		}
	}
	return n, err
}

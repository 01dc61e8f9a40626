package renegotiation

import (
	"bytes"
	"testing"
)

// records returns one record of each kind. Their content looks like handshake records, to mislead a scanner that loses its place.
func records(kinds ...byte) []byte {
	var stream []byte
	for _, kind := range kinds {
		stream = append(stream, kind, 3, 3, 1, 4)
		stream = append(stream, bytes.Repeat([]byte{recordHandshake}, 260)...)
	}
	return stream
}

func TestPhases(t *testing.T) {
	const hs, ccs, data = recordHandshake, recordChangeCipherSpec, recordData
	tests := map[string]struct {
		kinds []byte
		want  phase
	}{
		"first handshake":      {[]byte{hs, hs, hs}, handshaking},
		"data":                 {[]byte{hs, ccs, hs, data, data}, established},
		"request":              {[]byte{hs, ccs, hs, data, hs}, requested},
		"request and data":     {[]byte{hs, ccs, hs, hs, data}, ignored},
		"two requests in data": {[]byte{hs, ccs, hs, hs, data, hs}, ignored},
	}
	for name, test := range tests {
		var s recordScanner
		s.scan(records(test.kinds...))
		if s.phase != test.want {
			t.Errorf("%s: phase %d, want %d", name, s.phase, test.want)
		}
	}
}

func FuzzScanInPieces(f *testing.F) {
	f.Add(records(recordChangeCipherSpec, recordHandshake, recordHandshake, recordData), uint8(2))
	f.Fuzz(func(t *testing.T, stream []byte, size uint8) {
		var whole, pieces recordScanner
		whole.scan(stream)
		for len(stream) > 0 {
			n := min(len(stream), int(size)+1)
			pieces.scan(stream[:n])
			stream = stream[n:]
		}
		if whole != pieces {
			t.Errorf("whole: %+v, in pieces: %+v", whole, pieces)
		}
	})
}

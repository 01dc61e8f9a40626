package journal

import (
	"encoding/binary"
	"encoding/hex"
	"math/rand/v2"
)

// A RequestID ties an error response to its line in the log. It is random, so it needs no state to stay unique across
// restarts and replicas, and it tells a client nothing about other clients' traffic.
type RequestID [8]byte

// NewRequestID takes no lock, and does not allocate.
func NewRequestID() (id RequestID) {
	binary.BigEndian.PutUint64(id[:], rand.Uint64()) //nolint:gosec // It is no secret.
	return id
}

// AppendTo appends the id's 16 hexadecimal digits.
func (id RequestID) AppendTo(b []byte) []byte { return hex.AppendEncode(b, id[:]) }

func (id RequestID) String() string { return hex.EncodeToString(id[:]) }

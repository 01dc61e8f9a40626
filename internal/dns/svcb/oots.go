package svcb

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"

	"golang.org/x/crypto/cryptobyte"
)

const maxWeight = 100

// A transportWeight is one item of oots: the percentage of a name server's queries that it can take over a transport.
// Its wire form is the transport's name with a length byte, and then one byte of weight.
type transportWeight struct {
	transport string
	weight    uint8
}

func (w transportWeight) String() string { return fmt.Sprintf("%s:%d", w.transport, w.weight) }

func packWeight(item string) ([]byte, error) {
	colon := strings.LastIndexByte(item, ':')
	weight, err := strconv.ParseUint(item[colon+1:], 10, 8)
	validTransport := 0 < colon && colon <= math.MaxUint8
	if !validTransport || err != nil || weight > maxWeight {
		return nil, errors.New("want a transport and a weight from 0 to 100, such as dot:10")
	}
	packed := append([]byte{byte(colon)}, item[:colon]...)
	return append(packed, byte(weight)), nil
}

func unpackWeights(value cryptobyte.String) (weights []transportWeight, ok bool) {
	for !value.Empty() {
		var transport cryptobyte.String
		var weight uint8
		if !value.ReadUint8LengthPrefixed(&transport) || transport.Empty() || !value.ReadUint8(&weight) {
			return nil, false
		}
		weights = append(weights, transportWeight{string(transport), weight})
	}
	return weights, true
}

func checkWeights(weights []transportWeight) error {
	seen := map[string]bool{}
	for _, w := range weights {
		if w.weight > maxWeight {
			return fmt.Errorf("oots gives %.40q a weight above %d", w.transport, maxWeight)
		}
		if seen[w.transport] {
			return fmt.Errorf("oots lists %.40q twice", w.transport)
		}
		seen[w.transport] = true
	}
	return nil
}

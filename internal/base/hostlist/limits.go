package hostlist

import "fmt"

// Limits on what a list expands to, beside those on its text. docs/files.md states them.
const (
	maxNames      = 10_000_000 // a line in hosts format can have many
	maxNameMiB    = 256        // a zone's origin lengthens every name
	maxNetworks   = 4_000_000
	maxFromRanges = 500_000 // one range can stand for 254 networks
	maxSpared     = 100_000
)

// usage is how much of each limit a list has taken.
type usage struct{ names, nameBytes, networks, fromRanges, spared int }

func (u *usage) check() error {
	switch {
	case u.names > maxNames:
		return errLimit(maxNames, "names")
	case u.nameBytes > maxNameMiB<<20:
		return errLimit(maxNameMiB, "MiB of names")
	case u.networks > maxNetworks:
		return errLimit(maxNetworks, "addresses and networks")
	case u.fromRanges > maxFromRanges:
		return errLimit(maxFromRanges, "networks made from ranges")
	case u.spared > maxSpared:
		return errLimit(maxSpared, "domains in $denyallow")
	}
	return nil
}

func errLimit(limit int, what string) error {
	return fmt.Errorf("more than %d %s, the limit for a list", limit, what)
}

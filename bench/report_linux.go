package main

import (
	"fmt"
	"io"
	"iter"
	"slices"
	"strings"
)

func (c *cell) sorted(of func(sample) float64) []float64 {
	values := make([]float64, len(c.samples))
	for i, s := range c.samples {
		values[i] = of(s)
	}
	slices.Sort(values)
	return values
}

func (c *cell) median(of func(sample) float64) float64 { return c.sorted(of)[len(c.samples)/2] }

// score is greater for the better proxy.
func (r row) score(c *cell) float64 {
	if r.idle > 0 {
		return 1 / c.median(func(s sample) float64 { return s.kibibytes })
	}
	return c.median(func(s sample) float64 { return s.perBusySecond })
}

func report(w io.Writer, rows []row) {
	fmt.Fprint(w, "| Workload | Best other forward proxy | svcbproxy is better by | Target |\n| --- | --- | --: | --- |\n")
	for _, r := range rows {
		var best *cell
		for _, c := range r.cells {
			if !c.fixed && !strings.HasPrefix(c.name, svcbproxy.name) && (best == nil || r.score(c) > r.score(best)) {
				best = c
			}
		}
		if best == nil || r.cells[0].name != svcbproxy.name {
			continue
		}
		ratio, target := r.score(r.cells[0])/r.score(best), "none"
		if ratio < r.floor {
			target = fmt.Sprintf("%gx, MISSED", r.floor)
		} else if r.floor > 0 {
			target = fmt.Sprintf("%gx, met", r.floor)
		}
		fmt.Fprintf(w, "| %s | %s | %.2fx | %s |\n", r.name, best.name, ratio, target)
	}

	fmt.Fprint(w, "\n| Workload | Proxy | Per busy second | Range | Per second | p50 ms | p99 ms | MiB |\n| --- | --- | --: | --: | --: | --: | --: | --: |\n")
	for _, r := range rows {
		for label, c := range r.labelled(r.idle == 0) {
			scores := c.sorted(func(s sample) float64 { return s.perBusySecond })
			busy := fmt.Sprintf("%.0f | %.0f-%.0f", r.score(c), scores[0], scores[len(scores)-1])
			if c.cores != "" { // it shares a core with the load, whose time cannot be told from its own
				busy = "- | -"
			}
			fmt.Fprintf(w, "| %s | %s | %s | %.0f | %.2f | %.2f | %.0f |\n", label, c.name, busy, c.median(func(s sample) float64 { return s.perSecond }),
				c.median(func(s sample) float64 { return s.p50 }), c.median(func(s sample) float64 { return s.p99 }), c.median(func(s sample) float64 { return s.mebibytes }))
		}
	}

	fmt.Fprint(w, "\n| Workload | Proxy | KiB each | Descriptors each | MiB in all |\n| --- | --- | --: | --: | --: |\n")
	for _, r := range rows {
		for label, c := range r.labelled(r.idle > 0) {
			fmt.Fprintf(w, "| %s | %s | %.1f | %.1f | %.0f |\n", label, c.name, 1/r.score(c),
				c.median(func(s sample) float64 { return s.descriptors }), c.median(func(s sample) float64 { return s.mebibytes }))
		}
	}
}

// labelled yields the cells, if wanted, with the row's name beside the first.
func (r row) labelled(wanted bool) iter.Seq2[string, *cell] {
	return func(yield func(string, *cell) bool) {
		label := r.name
		if r.unit != "" {
			label += " (" + r.unit + ")"
		}
		for _, c := range r.cells {
			if !wanted || !yield(label, c) {
				return
			}
			label = ""
		}
	}
}

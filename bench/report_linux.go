package main

import (
	"fmt"
	"io"
	"slices"
	"strings"
)

// A metric selects one figure of a sample.
type metric func(sample) float64

func perBusySecond(s sample) float64        { return s.perBusySecond }
func perSecond(s sample) float64            { return s.perSecond }
func p50(s sample) float64                  { return s.p50 }
func p99(s sample) float64                  { return s.p99 }
func totalMiB(s sample) float64             { return s.totalMiB }
func kibPerTunnel(s sample) float64         { return s.kibPerTunnel }
func descriptorsPerTunnel(s sample) float64 { return s.descriptorsPerTunnel }

func (c *cell) sorted(m metric) []float64 {
	values := make([]float64, len(c.samples))
	for i, s := range c.samples {
		values[i] = m(s)
	}
	slices.Sort(values)
	return values
}

func (c *cell) median(m metric) float64 { return c.sorted(m)[len(c.samples)/2] }

// score is greater for the better proxy.
func (r row) score(c *cell) float64 {
	if r.idleTunnels > 0 {
		return 1 / c.median(kibPerTunnel)
	}
	return c.median(perBusySecond)
}

// bestOther returns the forward proxy with the best score apart from svcbproxy, or nil if none was measured.
func (r row) bestOther() *cell {
	var best *cell
	for _, c := range r.cells {
		if c.reverse || strings.HasPrefix(c.name, svcbproxy.name) {
			continue
		}
		if best == nil || r.score(c) > r.score(best) {
			best = c
		}
	}
	return best
}

// label is the first column for the cell with this index. Only a workload's first line names it.
func (r row) label(index int) string {
	switch {
	case index > 0:
		return ""
	case r.unit == "":
		return r.name
	}
	return r.name + " (" + r.unit + ")"
}

// report prints three tables in Markdown.
func report(w io.Writer, rows []row) {
	printComparison(w, rows)
	fmt.Fprintln(w)
	printThroughput(w, rows)
	fmt.Fprintln(w)
	printIdleTunnels(w, rows)
}

func printComparison(w io.Writer, rows []row) {
	fmt.Fprintln(w, "| Workload | Best other forward proxy | svcbproxy is better by | Target |")
	fmt.Fprintln(w, "| --- | --- | --: | --- |")
	for _, r := range rows {
		ours, best := r.cells[0], r.bestOther()
		if ours.name != svcbproxy.name || best == nil { // -only left one of them out
			continue
		}
		ratio := r.score(ours) / r.score(best)
		verdict := "none"
		if ratio < r.targetRatio {
			verdict = fmt.Sprintf("%gx, MISSED", r.targetRatio)
		} else if r.targetRatio > 0 {
			verdict = fmt.Sprintf("%gx, met", r.targetRatio)
		}
		fmt.Fprintf(w, "| %s | %s | %.2fx | %s |\n", r.name, best.name, ratio, verdict)
	}
}

func printThroughput(w io.Writer, rows []row) {
	fmt.Fprintln(w, "| Workload | Proxy | Per busy second | Range | Per second | p50 ms | p99 ms | MiB |")
	fmt.Fprintln(w, "| --- | --- | --: | --: | --: | --: | --: | --: |")
	for _, r := range rows {
		if r.idleTunnels > 0 {
			continue
		}
		for i, c := range r.cells {
			rates := c.sorted(perBusySecond)
			busyColumns := fmt.Sprintf("%.0f | %.0f-%.0f", c.median(perBusySecond), rates[0], rates[len(rates)-1])
			if c.cores != "" { // it shares a core with the load, whose time cannot be told from its own
				busyColumns = "- | -"
			}
			fmt.Fprintf(w, "| %s | %s | %s | %.0f | %.2f | %.2f | %.0f |\n",
				r.label(i), c.name, busyColumns, c.median(perSecond), c.median(p50), c.median(p99), c.median(totalMiB))
		}
	}
}

func printIdleTunnels(w io.Writer, rows []row) {
	fmt.Fprintln(w, "| Workload | Proxy | KiB each | Descriptors each | MiB in all |")
	fmt.Fprintln(w, "| --- | --- | --: | --: | --: |")
	for _, r := range rows {
		if r.idleTunnels == 0 {
			continue
		}
		for i, c := range r.cells {
			fmt.Fprintf(w, "| %s | %s | %.1f | %.1f | %.0f |\n",
				r.label(i), c.name, c.median(kibPerTunnel), c.median(descriptorsPerTunnel), c.median(totalMiB))
		}
	}
}

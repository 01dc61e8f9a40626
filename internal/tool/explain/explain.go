// Package explain prints resolutions and checks for a person to read.
package explain

import (
	"cmp"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/base/textfile"
	"github.com/svcbproxy/svcbproxy/internal/tool/check"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// printTable prints rows in aligned columns under a title, or nothing if there are no rows. Cells may hold text from
// DNS and certificates, so they are made printable first.
func printTable(w io.Writer, title string, rows [][]string) {
	if len(rows) == 0 {
		return
	}
	var aligned strings.Builder
	columns := tabwriter.NewWriter(&aligned, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		for _, cell := range row {
			fmt.Fprint(columns, "\t", textfile.Printable(cell))
		}
		fmt.Fprintln(columns)
	}
	_ = columns.Flush() // a strings.Builder cannot fail
	fmt.Fprintf(w, "\n%s\n", title)
	for line := range strings.Lines(aligned.String()) {
		fmt.Fprintln(w, strings.TrimRight(line, " \n"))
	}
}

// Resolution prints the queries, the alias chain, whether each record was kept, and the dialling order.
func Resolution(w io.Writer, asked svcbresolve.Origin, r *svcbresolve.Result) {
	var queries, chain, records, notes [][]string
	for _, step := range r.Trace {
		switch step.Action {
		case svcbresolve.ActionQuery:
			queries = append(queries, queryRow(step))
		case svcbresolve.ActionCNAME, svcbresolve.ActionAlias:
			chain = append(chain, []string{step.Name, step.Type, step.Data, step.Reason})
		case svcbresolve.ActionKeep:
			records = append(records, recordRows("kept", step)...)
		case svcbresolve.ActionSkip:
			records = append(records, recordRows("skipped", step)...)
		case svcbresolve.ActionNote:
			notes = append(notes, []string{step.Name + ": " + step.Reason})
		}
	}
	if asked.Scheme == "http" {
		switch {
		case r.Upgrade:
			notes = append(notes, []string{"http is upgraded to " + r.Origin.String()})
		case len(r.Endpoints) > 0:
			notes = append(notes, []string{"no alias or compatible record, so http stays http"})
		}
	}
	printTable(w, "Queries", queries)
	printTable(w, "Alias chain", chain)
	printTable(w, "Records", records)
	printTable(w, "Notes", notes)
	printTable(w, "Dialling order", endpointRows(r))
}

func queryRow(step svcbresolve.Step) []string {
	source := step.Reason
	if step.Authentic {
		source += ", AD: validated by the server"
	}
	return []string{step.Name, step.Type, step.Data, "(" + source + ")"}
}

// recordRows returns a row for the record, and another for the reason if there is one.
func recordRows(verdict string, step svcbresolve.Step) [][]string {
	record := strings.TrimSpace(step.Name + " " + step.Type + " " + step.Data)
	rows := [][]string{{verdict, record}}
	if step.Reason != "" {
		rows = append(rows, []string{"", "  " + step.Reason})
	}
	return rows
}

func endpointRows(r *svcbresolve.Result) (rows [][]string) {
	for i, e := range r.Endpoints {
		addrs := cmp.Or(strings.Trim(fmt.Sprint(e.Addrs), "[]"), "no address")
		if e.FromHints {
			addrs += " (hints)"
		}
		number := fmt.Sprint(i+1, ".")
		rows = append(rows, []string{number, hostname.Join(e.Target, e.Port), addrs, describeEndpoint(e, r.RequireECH)})
	}
	return rows
}

func describeEndpoint(e svcbresolve.Endpoint, requireECH bool) string {
	var parts []string
	switch e.Kind {
	case svcbresolve.KindService:
		parts = append(parts, fmt.Sprint("priority ", e.Priority))
	case svcbresolve.KindAlias:
		parts = append(parts, "the last alias target")
	default:
		parts = append(parts, "the origin itself")
	}
	if e.ALPN != nil {
		parts = append(parts, "alpn "+strings.Join(e.ALPN, ","))
	}
	if e.ECH != nil {
		parts = append(parts, "ech")
	} else if requireECH {
		parts = append(parts, "for tunnels only, since every record has ech")
	}
	return strings.Join(parts, ", ")
}

// Report prints a check's connections, then its notes, and its faults with their fixes.
func Report(w io.Writer, r check.Report) {
	fmt.Fprintln(w, r.Origin)
	if len(r.Probes) > 0 {
		rows := [][]string{probeHeadings}
		for _, p := range r.Probes {
			rows = append(rows, probeRow(p))
		}
		printTable(w, "Connections", rows)
	}
	var notes, faults [][]string
	for _, note := range r.Notes {
		notes = append(notes, []string{note})
	}
	for _, f := range r.Faults {
		faults = append(faults, []string{f.Code, f.Detail}, []string{"", "Fix: " + f.Fix})
	}
	printTable(w, "Notes", notes)
	printTable(w, "Faults", faults)
	if r.OK {
		fmt.Fprintln(w, "\nNo faults.")
	}
}

var probeHeadings = []string{"ENDPOINT", "ADDRESS", "PROTOCOL", "REACHABLE", "CERTIFICATE", "ALPN", "ECH", "TIME"}

// probeRow returns a cell for each of probeHeadings.
func probeRow(p check.Probe) []string {
	endpoint := p.Target + " (" + string(p.Kind) + ")"
	if p.Kind == svcbresolve.KindService {
		endpoint = fmt.Sprint(p.Priority, " ", p.Target)
	}
	address := p.Address.String()
	if p.Hint {
		address += " (hint)"
	}
	reachable := "no"
	if p.Reachable {
		reachable = "yes"
	} else if p.Untested {
		reachable = "untested"
	}
	certificate := p.Certificate
	if !p.Expires.IsZero() {
		certificate += " to " + p.Expires.Format(time.DateOnly)
	}
	return []string{
		endpoint,
		address,
		cmp.Or(p.Protocol, "tcp"),
		reachable,
		cmp.Or(certificate, "-"),
		cmp.Or(p.ALPN, "-"),
		cmp.Or(string(p.ECH), "-"),
		fmt.Sprintf("%.1f ms", float64(p.Duration)/1000),
	}
}

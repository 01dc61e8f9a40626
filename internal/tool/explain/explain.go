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

// table prints rows in aligned columns under a title, unless there are none. DNS and certificates wrote the cells.
func table(w io.Writer, title string, rows [][]string) {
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
	_ = columns.Flush() // into memory
	fmt.Fprintf(w, "\n%s\n", title)
	for line := range strings.Lines(aligned.String()) {
		fmt.Fprintln(w, strings.TrimRight(line, " \n"))
	}
}

// Resolution prints the queries, the alias chain, the fate of each record, and the dialling order.
func Resolution(w io.Writer, asked svcbresolve.Origin, r *svcbresolve.Result) {
	var queries, chain, records, notes [][]string
	for _, step := range r.Trace {
		switch step.Action {
		case svcbresolve.ActionQuery:
			source := step.Reason
			if step.Authentic {
				source += ", AD: validated by the server"
			}
			queries = append(queries, []string{step.Name, step.Type, step.Data, "(" + source + ")"})
		case svcbresolve.ActionCNAME, svcbresolve.ActionAlias:
			chain = append(chain, []string{step.Name, step.Type, step.Data, step.Reason})
		case svcbresolve.ActionKeep, svcbresolve.ActionSkip:
			verdict := map[svcbresolve.Action]string{svcbresolve.ActionKeep: "kept", svcbresolve.ActionSkip: "skipped"}[step.Action]
			if records = append(records, []string{verdict, strings.TrimSpace(step.Name + " " + step.Type + " " + step.Data)}); step.Reason != "" {
				records = append(records, []string{"", "  " + step.Reason})
			}
		case svcbresolve.ActionNote:
			notes = append(notes, []string{step.Name + ": " + step.Reason})
		}
	}
	if asked.Scheme == "http" && r.Upgrade {
		notes = append(notes, []string{"http is upgraded to " + r.Origin.String()})
	} else if asked.Scheme == "http" && len(r.Endpoints) > 0 {
		notes = append(notes, []string{"no alias or compatible record, so http stays http"})
	}
	table(w, "Queries", queries)
	table(w, "Alias chain", chain)
	table(w, "Records", records)
	table(w, "Notes", notes)
	table(w, "Dialling order", endpointRows(r))
}

func endpointRows(r *svcbresolve.Result) (rows [][]string) {
	for i, e := range r.Endpoints {
		addrs := cmp.Or(strings.Trim(fmt.Sprint(e.Addrs), "[]"), "no address")
		if e.FromHints {
			addrs += " (hints)"
		}
		var about []string
		switch e.Kind {
		case svcbresolve.KindService:
			about = append(about, fmt.Sprint("priority ", e.Priority))
		case svcbresolve.KindAlias:
			about = append(about, "the last alias target")
		default:
			about = append(about, "the origin itself")
		}
		if e.ALPN != nil {
			about = append(about, "alpn "+strings.Join(e.ALPN, ","))
		}
		if e.ECH != nil {
			about = append(about, "ech")
		} else if r.RequireECH {
			about = append(about, "for tunnels only, since every record has ech")
		}
		rows = append(rows, []string{fmt.Sprint(i+1, "."), hostname.Join(e.Target, e.Port), addrs, strings.Join(about, ", ")})
	}
	return rows
}

// Report prints a check's table, then its notes and its faults with their fixes.
func Report(w io.Writer, r check.Report) {
	fmt.Fprintln(w, r.Origin)
	rows := [][]string{{"ENDPOINT", "ADDRESS", "PROTOCOL", "REACHABLE", "CERTIFICATE", "ALPN", "ECH", "TIME"}}
	for _, p := range r.Probes {
		endpoint, address, reachable, certificate := p.Target+" ("+string(p.Kind)+")", p.Address.String(), "no", p.Certificate
		if p.Kind == svcbresolve.KindService {
			endpoint = fmt.Sprint(p.Priority, " ", p.Target)
		}
		if p.Hint {
			address += " (hint)"
		}
		if p.Reachable {
			reachable = "yes"
		} else if p.Untested {
			reachable = "untested"
		}
		if !p.Expires.IsZero() {
			certificate += " to " + p.Expires.Format(time.DateOnly)
		}
		rows = append(rows, []string{
			endpoint, address, cmp.Or(p.Protocol, "tcp"), reachable, cmp.Or(certificate, "-"), cmp.Or(p.ALPN, "-"), cmp.Or(string(p.ECH), "-"),
			fmt.Sprintf("%.1f ms", float64(p.Duration)/1000),
		})
	}
	if len(r.Probes) > 0 {
		table(w, "Connections", rows)
	}
	var notes, faults [][]string
	for _, note := range r.Notes {
		notes = append(notes, []string{note})
	}
	for _, f := range r.Faults {
		faults = append(faults, []string{f.Code, f.Detail}, []string{"", "Fix: " + f.Fix})
	}
	table(w, "Notes", notes)
	if table(w, "Faults", faults); r.OK {
		fmt.Fprintln(w, "\nNo faults.")
	}
}

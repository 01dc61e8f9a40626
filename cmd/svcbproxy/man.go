package main

import (
	"bytes"
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
)

// manCommand is for deploy/release and other packaging. It writes roff itself: cobra's generator would list the flags
// without their groups, and link a Markdown library into the binary.
func manCommand() *cobra.Command {
	return &cobra.Command{
		Use:    "man DIR",
		Short:  "write the man pages to a folder",
		Hidden: true,
		Args:   argCount(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return writeManPages(cmd.Root(), args[0])
		},
	}
}

// writeManPages writes svcbproxy.1, and a page such as svcbproxy-config-check.1 for each command.
func writeManPages(root *cobra.Command, dir string) error {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	pages := []*manPage{overviewPage(root)}
	for _, cmd := range documentedCommands(root) {
		pages = append(pages, commandPage(cmd))
	}
	for _, page := range pages {
		if err := os.WriteFile(filepath.Join(dir, page.name+".1"), page.roff.Bytes(), 0o644); err != nil {
			return err
		}
	}
	return nil
}

func overviewPage(root *cobra.Command) *manPage {
	page := newManPage(root)
	page.section("DESCRIPTION")
	page.paragraph("svcbproxy is " + root.Short + ". Without a command it runs serve, and takes the flags of serve.")
	page.paragraph(precedenceNote)

	page.section("COMMANDS")
	for _, cmd := range documentedCommands(root) {
		page.item(strings.Join(commandWords(cmd), " "), "", fmt.Sprintf("%s See %s(1).", sentence(cmd.Short), manName(cmd)))
	}

	page.section("EXIT STATUS")
	page.item(strconv.Itoa(exitOK), "", "Success.")
	page.item(strconv.Itoa(exitFailed), "", "A failed job or check.")
	page.item(strconv.Itoa(exitUsage), "", "Bad usage or configuration.")

	page.section("EXAMPLES")
	page.preformatted(root.Example)
	return page
}

func commandPage(cmd *cobra.Command) *manPage {
	page := newManPage(cmd)
	page.section("DESCRIPTION")
	page.paragraph(sentence(cmd.Short))
	if takesAllSettings(cmd) {
		page.paragraph(precedenceNote)
	}

	groups := flagsOf(cmd).Groups()
	if len(groups) > 0 {
		page.section("OPTIONS")
	}
	for _, group := range groups {
		if len(groups) > 1 {
			page.subsection(cmp.Or(group.Title, "Flags"))
		}
		for _, f := range group.Flags {
			page.item("--"+f.Name, f.Arg, describeFlag(f))
		}
	}

	page.section("EXAMPLES")
	page.preformatted(cmd.Example)
	page.section("SEE ALSO")
	page.paragraph(manName(cmd.Root()) + "(1)")
	return page
}

func manName(cmd *cobra.Command) string { return strings.ReplaceAll(cmd.CommandPath(), " ", "-") }

// A manPage is a page in the macros of man(7). Its methods take plain text.
type manPage struct {
	name string
	roff bytes.Buffer
}

// newManPage starts the page of cmd, up to its synopsis. The page has no date, so that a build is reproducible.
func newManPage(cmd *cobra.Command) *manPage {
	p := &manPage{name: manName(cmd)}
	fmt.Fprintf(&p.roff, ".TH %s 1 \"\" \"svcbproxy %s\"\n", escapeRoff(strings.ToUpper(p.name)), escapeRoff(buildVersion()))
	p.roff.WriteString(".nh\n.ad l\n") // no hyphenation, which would break flags and URLs, and a ragged right margin
	p.section("NAME")
	fmt.Fprintf(&p.roff, "%s \\- %s\n", escapeRoff(p.name), escapeRoff(cmd.Short))
	p.section("SYNOPSIS")
	p.paragraph(synopsis(cmd))
	return p
}

func (p *manPage) section(title string) { fmt.Fprintf(&p.roff, ".SH %s\n", escapeRoff(title)) }

func (p *manPage) subsection(title string) { fmt.Fprintf(&p.roff, ".SS %s\n", escapeRoff(title)) }

func (p *manPage) paragraph(text string) { fmt.Fprintf(&p.roff, ".PP\n%s\n", escapeRoff(text)) }

func (p *manPage) preformatted(text string) { fmt.Fprintf(&p.roff, ".nf\n%s\n.fi\n", escapeRoff(text)) }

// item writes a term in bold, its argument in italics if it has one, and an indented description.
func (p *manPage) item(term, arg, description string) {
	fmt.Fprintf(&p.roff, ".TP\n\\fB%s\\fR", escapeRoff(term))
	if arg != "" {
		fmt.Fprintf(&p.roff, " \\fI%s\\fR", escapeRoff(arg))
	}
	fmt.Fprintf(&p.roff, "\n%s\n", escapeRoff(description))
}

// roffEscapes keeps ASCII punctuation from being typeset, so that an example can be pasted into a shell.
var roffEscapes = strings.NewReplacer(
	`\`, `\e`, "-", `\-`, "'", `\(aq`, `"`, `\(dq`, "`", `\(ga`, "~", `\(ti`, "^", `\(ha`,
	"\n.", "\n\\&.", // a line that starts with a dot would be a macro
)

func escapeRoff(text string) string {
	if strings.HasPrefix(text, ".") {
		return `\&` + roffEscapes.Replace(text)
	}
	return roffEscapes.Replace(text)
}

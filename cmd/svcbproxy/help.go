package main

import (
	"cmp"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/svcbproxy/svcbproxy/internal/config"
)

const precedenceNote = "Each flag of serve is also a key in the YAML file and an SVCBPROXY_* variable. " +
	"A flag beats a variable beats the file."

// writeHelp replaces cobra's help, which cannot list flags in groups.
func writeHelp(cmd *cobra.Command, _ []string) {
	if cmd.HasParent() {
		writeCommandHelp(cmd.OutOrStdout(), cmd)
	} else {
		writeOverview(cmd.OutOrStdout(), cmd)
	}
}

func writeOverview(w io.Writer, root *cobra.Command) {
	fmt.Fprintf(w, "svcbproxy is %s.\n\nUsage: %s\n", root.Short, synopsis(root))
	writeCommands(w, root)
	writeExamples(w, root)
	fmt.Fprintln(w)
	fmt.Fprintln(w, `"svcbproxy help COMMAND" lists a command's flags; "svcbproxy help serve" lists the proxy's.`)
}

func writeCommandHelp(w io.Writer, cmd *cobra.Command) {
	fmt.Fprintf(w, "Usage: %s\n\n%s\n", synopsis(cmd), sentence(cmd.Short))
	writeCommands(w, cmd)
	writeExamples(w, cmd)
	for _, group := range flagsOf(cmd).Groups() {
		fmt.Fprintf(w, "\n%s:\n", cmp.Or(group.Title, "Flags"))
		for _, f := range group.Flags {
			writeFlag(w, f)
		}
	}
	if takesAllSettings(cmd) {
		fmt.Fprintf(w, "\n%s\n", precedenceNote)
	}
}

func writeCommands(w io.Writer, parent *cobra.Command) {
	if !parent.HasAvailableSubCommands() {
		return
	}
	fmt.Fprint(w, "\nCommands:\n")
	for _, cmd := range documentedCommands(parent) {
		fmt.Fprintf(w, "  %-19s%s\n", strings.Join(commandWords(cmd), " "), cmd.Short)
	}
}

func writeExamples(w io.Writer, cmd *cobra.Command) {
	if !cmd.HasExample() {
		return
	}
	fmt.Fprint(w, "\nExamples:\n")
	for example := range strings.SplitSeq(cmd.Example, "\n") {
		fmt.Fprintf(w, "  %s\n", example)
	}
}

// writeFlag writes a flag's name in the left column, and wraps its description in the right one.
func writeFlag(w io.Writer, f *config.Flag) {
	const nameWidth, lineWidth = 31, 110
	line := fmt.Sprintf("%-*s", nameWidth, "  --"+f.Name+" "+f.Arg+" ")
	for word := range strings.FieldsSeq(describeFlag(f)) {
		if len(line)+len(word) >= lineWidth {
			fmt.Fprintln(w, line)
			line = strings.Repeat(" ", nameWidth)
		}
		line += " " + word
	}
	fmt.Fprintln(w, line)
}

func describeFlag(f *config.Flag) string {
	description := f.Help
	if f.IsList() {
		description += " (repeats)"
	}
	if f.Default != "" {
		description += " (default " + f.Default + ")"
	}
	return description
}

// takesAllSettings reports whether cmd has the whole of serve's flags, and not just a few of them.
func takesAllSettings(cmd *cobra.Command) bool { return cmd.Flags().Lookup("listen") != nil }

// commandWords returns the words that select cmd, without the program's name.
func commandWords(cmd *cobra.Command) []string { return strings.Fields(cmd.CommandPath())[1:] }

// synopsis returns a line such as "svcbproxy policy test URL [flags]".
func synopsis(cmd *cobra.Command) string {
	return cmd.CommandPath() + strings.TrimPrefix(cmd.Use, cmd.Name())
}

// sentence gives a command's summary a capital and a full stop.
func sentence(summary string) string { return strings.ToUpper(summary[:1]) + summary[1:] + "." }

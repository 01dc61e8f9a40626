package config

import (
	"flag"
	"fmt"
	"os"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/policy"
)

var update = flag.Bool("update", false, "rewrite the tables in docs/configuration.md")

func TestReferenceIsInStepWithTheFlags(t *testing.T) {
	const (
		path        = "../../docs/configuration.md"
		startMarker = "<!-- generated -->\n"
		endMarker   = "\n<!-- end -->"
	)
	page, err := os.ReadFile(path)
	labtest.Check(t, err)
	before, rest, hasStart := strings.Cut(string(page), startMarker)
	tables, after, hasEnd := strings.Cut(rest, endMarker)
	if !hasStart || !hasEnd {
		t.Fatalf("%s lacks the markers around its tables", path)
	}

	want := referenceTables()
	if *update {
		labtest.Check(t, os.WriteFile(path, []byte(before+startMarker+want+endMarker+after), 0o644))
		return
	}
	if tables != want {
		t.Errorf("%s is out of date; run: go test ./internal/config -update", path)
	}
}

func referenceTables() string {
	var out strings.Builder
	for _, group := range NewLoader().Flags.Groups() {
		fmt.Fprintf(&out, "\n## %s\n\n", group.Title)
		writeTable(&out, group.Flags)
	}
	out.WriteString("\n## Rules\n\n")
	out.WriteString("The key `rules` is a list of these. [Gateway](gateway.md#rules) says how they are applied.\n\n")
	writeTable(&out, newRuleKeys(new(policy.Rule), new(policy.Hosts), new(ruleFiles)).all())
	return out.String()
}

func writeTable(out *strings.Builder, flags Flags) {
	out.WriteString("| Key | Value | Default | Meaning |\n| --- | --- | --- | --- |\n")
	for _, f := range flags {
		value := codeCell(f.Arg)
		switch {
		case f.IsList():
			value = "list of " + value
		case f.IsSwitch():
			value = "switch"
		}
		fmt.Fprintf(out, "| %s | %s | %s | %s |\n", codeCell(f.Name), value, codeCell(f.Default), f.Help)
	}
}

// codeCell formats text as code in a cell of a Markdown table.
func codeCell(text string) string {
	if text == "" {
		return ""
	}
	return "`" + strings.ReplaceAll(text, "|", `\|`) + "`"
}

func TestKubernetesConfigurationLoads(t *testing.T) {
	manifests, err := os.ReadFile("../../deploy/kubernetes/svcbproxy.yaml")
	labtest.Check(t, err)
	var configMap struct{ Data map[string]string } // the first of the manifests
	labtest.Check(t, yaml.Unmarshal(manifests, &configMap))

	s := load(t, "dns=off", "config="+labtest.File(t, "config.yaml", configMap.Data["config.yaml"]))
	labtest.Check(t, s.Check())
	labtest.Equal(t, "listen", fmt.Sprint(s.Listen), "[0.0.0.0:3128]")
}

package config

import (
	"flag"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/policy"
)

var update = flag.Bool("update", false, "rewrite the tables in docs/configuration.md")

func writeTable(out *strings.Builder, flags Flags) {
	code := func(text string) string {
		if text == "" {
			return ""
		}
		return "`" + strings.ReplaceAll(text, "|", `\|`) + "`"
	}
	for i, f := range flags {
		if i == 0 || f.Group != flags[i-1].Group {
			fmt.Fprintf(out, "\n## %s\n\n| Key | Value | Default | Meaning |\n| --- | --- | --- | --- |\n", f.Group)
		}
		value := code(f.Arg)
		if f.IsList() {
			value = "list of " + value
		} else if f.Arg == "" {
			value = "switch"
		}
		fmt.Fprintf(out, "| `%s` | %s | %s | %s |\n", f.Name, value, code(f.Default), f.Help)
	}
}

func TestReferenceIsInStepWithTheFlags(t *testing.T) {
	const path = "../../docs/configuration.md"
	conditions, others := ruleKeys(new(policy.Rule), new(policy.Hosts))
	rule := slices.Concat(others[:2], conditions, others[2:])
	for _, f := range rule {
		f.Group = "Rules\n\nThe key `rules` is a list of these. [Gateway](gateway.md#rules) says how they are applied."
	}
	var tables strings.Builder
	writeTable(&tables, append(New().Flags, rule...))
	page, err := os.ReadFile(path)
	labtest.Check(t, err)
	want := regexp.MustCompile(`(?s)<!-- generated -->.*<!-- end -->`).ReplaceAllLiteralString(string(page), "<!-- generated -->\n"+tables.String()+"\n<!-- end -->")
	if *update {
		labtest.Check(t, os.WriteFile(path, []byte(want), 0o644))
	} else if string(page) != want || !strings.Contains(want, "`listen`") {
		t.Error("out of date; run: go test ./internal/config -update")
	}
}

func TestKubernetesConfigurationLoads(t *testing.T) {
	manifests, err := os.ReadFile("../../deploy/kubernetes/svcbproxy.yaml")
	labtest.Check(t, err)
	var configMap struct{ Data map[string]string }
	labtest.Check(t, yaml.Unmarshal(manifests, &configMap))
	s, err := load(nil, "--dns=off", "--config", labtest.File(t, "config.yaml", configMap.Data["config.yaml"]))
	labtest.Check(t, err)
	labtest.Check(t, s.Check())
	labtest.Equal(t, "listen", fmt.Sprint(s.Listen), "[0.0.0.0:3128]")
}

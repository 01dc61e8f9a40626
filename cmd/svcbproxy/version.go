package main

import (
	"fmt"
	"runtime/debug"

	"github.com/spf13/cobra"
)

// version is set by deploy/release, through the linker.
var version string

func (a *app) versionCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "version",
		Short:   "print the version",
		Example: "svcbproxy version",
		Args:    argCount(0, 0),
		Run: func(*cobra.Command, []string) {
			fmt.Fprintln(a.stdout, "svcbproxy", buildVersion())
		},
	}
}

// buildVersion returns the release's version, or else the one that the go command recorded, or else "devel".
func buildVersion() string {
	if version != "" {
		return version
	}
	info, ok := debug.ReadBuildInfo()
	if !ok || info.Main.Version == "" || info.Main.Version == "(devel)" {
		return "devel"
	}
	return info.Main.Version
}

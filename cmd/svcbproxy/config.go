package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/svcbproxy/svcbproxy/internal/config"
)

func (a *app) configCheckCommand() *cobra.Command {
	loader := config.NewLoader()
	cmd := &cobra.Command{
		Use:               "check [flags] [FILE]",
		Short:             "report what is wrong with a configuration, without starting",
		Example:           "svcbproxy config check gateway.yaml",
		Args:              argCount(0, 1),
		ValidArgsFunction: completeOneFile,
		RunE: func(cmd *cobra.Command, args []string) error {
			// FILE is short for --config FILE. If both are given, the flag wins.
			switch {
			case len(args) == 0:
			case cmd.Flags().Changed("config"):
				a.logWarning(args[0] + " is not checked, because --config names the file")
			default:
				if err := cmd.Flags().Set("config", args[0]); err != nil {
					return flagError(cmd, err)
				}
			}
			return a.configCheck(loader)
		},
	}
	addFlags(cmd, loader.Flags...)
	return cmd
}

func (a *app) configCheck(loader *config.Loader) error {
	settings, err := a.loadSettings(loader)
	if err != nil {
		return err
	}
	if err := settings.Check(); err != nil {
		return err
	}
	a.logDefaultAction(settings)
	fmt.Fprintln(a.stdout, "ok")
	return nil
}

func (a *app) logDefaultAction(settings *config.Settings) {
	a.logf("by default, %s", settings.DefaultAction())
}

package main

import (
	"github.com/spf13/cobra"

	"github.com/svcbproxy/svcbproxy/internal/config"
	"github.com/svcbproxy/svcbproxy/internal/tool/demo"
)

func (a *app) demoCommand() *cobra.Command {
	var once bool
	cmd := &cobra.Command{
		Use:     "demo [--once]",
		Short:   "run DNS, origins and the proxy on loopback, and show real requests",
		Example: "svcbproxy demo",
		Args:    argCount(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			return demo.Run(cmd.Context(), a.stdout, once)
		},
	}
	addFlags(cmd, config.Switch(&once, "once", "exit after the requests"))
	return cmd
}

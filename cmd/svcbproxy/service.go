package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/svcbproxy/svcbproxy/internal/base/textfile"
	"github.com/svcbproxy/svcbproxy/internal/tool/service"
	"github.com/svcbproxy/svcbproxy/internal/tool/service/desktop"
	"github.com/svcbproxy/svcbproxy/internal/tool/service/host"
)

func (a *app) serviceCommand() *cobra.Command {
	parent := &cobra.Command{
		Use:                "service COMMAND",
		Short:              "start the proxy at login",
		DisableFlagParsing: true,
		RunE: func(cmd *cobra.Command, args []string) error {
			if isHelpFlagAlone(args) {
				return cmd.Help()
			}
			return usagef("service is followed by install, uninstall or status")
		},
	}
	parent.AddCommand(
		a.serviceInstallCommand(),
		&cobra.Command{
			Use:     "uninstall",
			Short:   "stop and remove the login service, and restore the desktop's proxy setting",
			Example: "svcbproxy service uninstall",
			Args:    argCount(0, 0),
			RunE:    withService(a.uninstallService),
		},
		&cobra.Command{
			Use:     "status",
			Short:   "describe the login service, and fail unless it listens",
			Example: "svcbproxy service status",
			Args:    argCount(0, 0),
			RunE:    withService(a.serviceStatus),
		},
		a.serviceRunCommand(),
		&cobra.Command{
			Use:     "start",
			Short:   "start the login service in the background, as Windows does at login",
			Example: "svcbproxy service start",
			Hidden:  true,
			Args:    argCount(0, 0),
			RunE:    withService(func(ctx context.Context, s *service.Service) error { return s.Start(ctx) }),
		},
	)
	return parent
}

// withService makes a command of a function that works on the user's service.
func withService(work func(context.Context, *service.Service) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, _ []string) error {
		sudoer := os.Getenv("SUDO_USER")
		if os.Getuid() == 0 && sudoer != "" && sudoer != "root" {
			return usagef("the service belongs to the user who logs in; run this without sudo")
		}
		h, err := host.Current()
		if err != nil {
			return err
		}
		s, err := service.New(h)
		if err != nil {
			return err
		}
		return work(cmd.Context(), s)
	}
}

// uninstallService restores the desktop first, so that it never points at a proxy that is gone.
func (a *app) uninstallService(ctx context.Context, s *service.Service) error {
	desktopErr := a.restoreDesktop(ctx, s)
	wasInstalled, err := s.Uninstall(ctx)
	switch {
	case err != nil:
	case wasInstalled:
		fmt.Fprintln(a.stdout, "The service is stopped and removed.")
	default:
		fmt.Fprintln(a.stdout, "The service is not installed.")
	}
	if desktopErr != nil {
		a.logf("%v", desktopErr)
	}
	if desktopErr != nil && err == nil {
		return errReported
	}
	return err
}

func (a *app) restoreDesktop(ctx context.Context, s *service.Service) error {
	report, err := s.Desktop.Restore(ctx)
	if err != nil {
		return fmt.Errorf("the desktop's proxy setting is not restored: %w; the earlier one stays in %s for another try",
			err, s.Desktop.RecordFile)
	}
	if report == nil {
		return nil
	}
	if len(report.Intact) > 0 {
		fmt.Fprintf(a.stdout, "%s's proxy setting%s is restored.\n", report.Desktop, forNetworks(report.Intact))
	}
	if len(report.Changed) > 0 {
		fmt.Fprintf(a.stdout, "%s's proxy setting%s has been changed since, and stays as it is.\n",
			report.Desktop, forNetworks(report.Changed))
	}
	return nil
}

func forNetworks(names []string) string {
	list := strings.Join(names, ", ")
	if list == "" {
		return ""
	}
	return " for " + textfile.Printable(list)
}

// serviceStatus prints no flag and no variable's value, since they may hold secrets.
func (a *app) serviceStatus(ctx context.Context, s *service.Service) error {
	status, err := s.Status(ctx)
	if err != nil {
		return err
	}
	printLine := func(label, text string) { fmt.Fprintf(a.stdout, "  %-11s%s\n", label, textfile.Printable(text)) }
	fmt.Fprintln(a.stdout, textfile.Printable(summarizeService(status)))
	if status != nil {
		describeService(status, printLine)
	}
	report, err := s.Desktop.Inspect(ctx)
	describeDesktop(report, err, printLine)
	if status == nil || !status.Listens() {
		return errReported
	}
	return nil
}

func summarizeService(status *service.Status) string {
	switch {
	case status == nil:
		return "The service is not installed."
	case status.Listens():
		return fmt.Sprintf("The service is running, as process %d.", status.PID)
	case status.Running:
		return "The service is starting."
	case status.Error != "":
		return "The service has failed: " + status.Error
	default:
		return "The service is stopped."
	}
}

func describeService(status *service.Status, printLine func(label, text string)) {
	if status.Listens() {
		for _, listener := range status.Listeners {
			printLine("proxy", "listening on "+listener)
		}
		printLine("admin", cmp.Or(status.Admin, "off"))
		if status.ReloadError != "" {
			printLine("reload", "failed, so the old configuration stays: "+status.ReloadError)
		}
		if status.RecordsError != "" {
			printLine("reload", "failed, so the old records stay: "+status.RecordsError)
		}
	}
	switch {
	case status.ManagerError != nil:
		printLine("at login", fmt.Sprint("not known: ", status.ManagerError))
	case status.StartsAtLogin:
		printLine("at login", "starts, by "+status.Definition)
	default:
		printLine("at login", "does not start; install the service again")
	}
	program := status.Spec.Program
	_, err := os.Stat(program)
	if errors.Is(err, os.ErrNotExist) {
		program += " is gone; install the service again"
	}
	printLine("program", program)
	printLine("flags", "in "+status.SpecFile)
	isOmitted := func(name string) bool { return name == "HOME" || status.Spec.Variables[name] == nil }
	variables := slices.DeleteFunc(slices.Sorted(maps.Keys(status.Spec.Variables)), isOmitted)
	if len(variables) > 0 {
		printLine("variables", strings.Join(variables, ", "))
	}
	if status.Spec.WorkDir != "" {
		printLine("paths", "start at "+status.Spec.WorkDir)
	}
	printLine("log", status.Log)
}

func describeDesktop(report *desktop.Report, err error, printLine func(label, text string)) {
	if err != nil {
		printLine("desktop", fmt.Sprint("its proxy setting cannot be read: ", err))
	}
	if report == nil {
		return
	}
	if len(report.Intact) > 0 {
		printLine("desktop", fmt.Sprintf("%s uses %s%s", report.Desktop, report.PACURL, forNetworks(report.Intact)))
	}
	if len(report.Changed) > 0 {
		printLine("desktop", fmt.Sprintf("%s no longer uses %s%s", report.Desktop, report.PACURL, forNetworks(report.Changed)))
	}
}

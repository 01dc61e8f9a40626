package main

import (
	"context"
	"errors"
	"io"

	"github.com/spf13/cobra"

	"github.com/svcbproxy/svcbproxy/internal/base/textfile"
	"github.com/svcbproxy/svcbproxy/internal/config"
	"github.com/svcbproxy/svcbproxy/internal/tool/convert"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

func (a *app) convertCommand() *cobra.Command {
	var format string
	var job convert.Job
	cmd := &cobra.Command{
		Use:   "convert --to zone|alt-svc|json [--origin URL] [--zone-origin NAME] [FILE]",
		Short: "convert among zone records, Alt-Svc and origin-svcb JSON",
		Example: `echo 'h3=":443"; ma=3600' | svcbproxy convert --to zone --origin https://example.com
svcbproxy convert --to json example.zone`,
		Args:              argCount(0, 1),
		ValidArgsFunction: completeOneFile,
		RunE: func(cmd *cobra.Command, args []string) error {
			return a.convert(cmd.Context(), &job, format, args)
		},
	}
	addFlags(cmd,
		config.Choice(&format, "to", "the format to write; the input's is told by its look",
			convert.Zone, convert.AltSvc, convert.JSON),
		&config.Flag{
			Name: "origin",
			Arg:  "URL",
			Help: "whose records these are, if the input does not say or holds several",
			Set: func(url string) (err error) {
				job.Origin, err = svcbresolve.ParseOrigin(url)
				return err
			},
		},
		config.ZoneName(&job.ZoneOrigin, "zone-origin", "the zone's name, for a zone file without $ORIGIN"),
	)
	return cmd
}

func (a *app) convert(ctx context.Context, job *convert.Job, format string, args []string) error {
	if format == "" {
		return usagef("say what to convert to: --to zone, --to alt-svc or --to json")
	}

	var input string
	var err error
	if len(args) == 0 || args[0] == "-" {
		job.File = "stdin"
		input, err = readZoneContext(ctx, job.File, a.stdin)
	} else {
		job.File = args[0]
		input, err = textfile.Zone.Read(job.File)
	}
	if err != nil {
		return err
	}

	output, err := job.Convert(input, format)
	a.logWarnings(job.Warnings)
	if errors.Is(err, convert.ErrNeedOrigin) {
		return usageError{err}
	}
	if err != nil {
		return err
	}
	_, err = io.WriteString(a.stdout, output)
	return err
}

// readZoneContext reads a stream within the limits of a zone file. It returns when ctx ends, so that Ctrl-C stops a wait
// for the terminal. The read itself then goes on until the process exits.
func readZoneContext(ctx context.Context, name string, r io.Reader) (string, error) {
	var data string
	var err error
	done := make(chan struct{})
	go func() {
		defer close(done)
		data, err = textfile.Zone.ReadStream(name, r)
	}()
	select {
	case <-done:
		return data, err
	case <-ctx.Done():
		return "", errReported
	}
}

package main

import (
	"context"
	"errors"
	"io"
	"os"

	"github.com/svcbproxy/svcbproxy/internal/config"
	"github.com/svcbproxy/svcbproxy/internal/tool/convert"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

func (in *invocation) convert(ctx context.Context) error {
	var to string
	job := convert.Job{File: "stdin"}
	operands, err := in.parse(config.Flags{
		config.Choice(&to, "to", "the format to write; the input's is told by its look", convert.Zone, convert.AltSvc, convert.JSON),
		{Name: "origin", Arg: "URL", Help: "whose records these are, if the input does not say or holds several", Set: func(url string) (err error) {
			job.Origin, err = svcbresolve.ParseOrigin(url)
			return err
		}},
	}, nil, 0, 1)
	if err != nil {
		return err
	}
	if to == "" {
		return usagef("say what to convert to: --to zone, --to alt-svc or --to json")
	}
	var raw []byte
	if len(operands) == 1 && operands[0] != "-" {
		job.File = operands[0]
		raw, err = os.ReadFile(job.File)
	} else {
		raw, err = readUntilDone(ctx, in.stdin)
	}
	if err != nil {
		return err
	}
	out, err := job.Convert(raw, to)
	if in.warnAll(job.Warnings); errors.Is(err, convert.ErrNeedOrigin) {
		return usageError{err}
	} else if err != nil {
		return err
	}
	_, err = io.WriteString(in.stdout, out)
	return err
}

// readUntilDone lets an interrupt end the wait for a terminal.
func readUntilDone(ctx context.Context, r io.Reader) (raw []byte, err error) {
	done := make(chan struct{})
	var data []byte
	var readErr error
	go func() {
		defer close(done)
		data, readErr = io.ReadAll(r)
	}()
	select {
	case <-done:
		return data, readErr
	case <-ctx.Done():
		return nil, errReported
	}
}

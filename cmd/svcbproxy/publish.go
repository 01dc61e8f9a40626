package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/config"
	"github.com/svcbproxy/svcbproxy/internal/tool/check"
	"github.com/svcbproxy/svcbproxy/internal/tool/publish"
)

// destination is the flags that say where records go.
type destination struct {
	zoneFile, reloadCommand string
	server, zone, keyFile   string
}

func (in *invocation) publish(ctx context.Context) error {
	settings := config.New()
	factory := &publish.Factory{Concurrency: 32, Diff: in.stdout, Log: in.stderr}
	var to destination
	var once bool
	var timeout time.Duration
	addSource := func(source publish.Source, err error) error {
		if err == nil && slices.ContainsFunc(factory.Sources, func(s publish.Source) bool { return s.Question == source.Question }) {
			err = fmt.Errorf("%s is listed twice", source.Question)
		}
		factory.Sources = append(factory.Sources, source)
		return err
	}
	addNamed := func(text string) error { return addSource(publish.NamedSource(text)) }
	urls, err := in.parse(append(config.Flags{
		config.Switch(&once, "once", "run one round, and exit with 1 if any origin failed"),
		config.Switch(&factory.DryRun, "dry-run", "run one round, print the difference, and change nothing"),
		config.File(&to.zoneFile, "zone-file", "FILE", "fragment to replace; with neither this nor --update, records go to stdout"),
		config.Text(&to.reloadCommand, "reload-command", "COMMAND", "shell command to run after the fragment has changed"),
		config.Text(&to.server, "update", "HOST[:PORT]", "name server to send RFC 2136 updates to"),
		config.File(&to.keyFile, "tsig-key", "FILE", "key that signs them, as tsig-keygen writes it"),
		config.Text(&to.zone, "zone", "NAME", "zone to update; by default the server is asked"),
		{Name: "source", Arg: "'OWNER TYPE URL|FILE'", Help: "publish a document under an owner and type of your choice", Set: addNamed, Add: addNamed},
		config.Number(&factory.Concurrency, "concurrency", "N", 1, "origins to work on at once"),
		timeoutFlag(&timeout),
	}, lookupFlags(settings)...), settings, 0, math.MaxInt)
	if err != nil {
		return err
	}
	for _, url := range urls {
		if err := addSource(publish.OriginSource(url)); err != nil {
			return usageError{err}
		}
	}
	if len(factory.Sources) == 0 {
		return usagef("list the origins to publish, as in: svcbproxy publish --once https://example.com")
	}
	if factory.Output, err = in.openOutput(to, factory); err != nil {
		return usageError{err}
	}
	resolver, err := in.newResolver(settings)
	if err != nil {
		return err
	}
	defer resolver.Close()
	factory.Prober = check.NewProber(resolver, settings.RootCAs, publish.Guard{}, timeout)
	defer factory.Prober.Close()
	if once || factory.DryRun {
		return factory.Once(ctx)
	}
	factory.Run(ctx)
	return nil
}

func (in *invocation) openOutput(to destination, factory *publish.Factory) (publish.Output, error) {
	switch {
	case to.zoneFile != "" && to.server != "":
		return nil, errors.New("give --zone-file or --update, not both")
	case to.reloadCommand != "" && to.zoneFile == "":
		return nil, errors.New("--reload-command needs --zone-file")
	case (to.server != "") != (to.keyFile != "") || to.zone != "" && to.server == "":
		return nil, errors.New("--update and --tsig-key need each other, and --zone needs both; a file is given with --zone-file")
	case to.server != "":
		return to.updater()
	case to.zoneFile == "":
		return publish.ToWriter(in.stdout), nil
	}
	fragment, err := publish.ToFile(to.zoneFile, to.reloadCommand, factory.Sources)
	if err != nil {
		return nil, err
	}
	for _, r := range fragment.Dropped {
		if factory.DryRun {
			fmt.Fprintln(in.stdout, "-", r)
		} else {
			in.warn("no listed origin owns this, so the next write drops it: %s", r)
		}
	}
	return fragment, nil
}

func (to destination) updater() (u publish.Updater, err error) {
	host, port, err := hostname.Split(to.server, 53)
	if err != nil {
		return u, fmt.Errorf("--update: %w", err)
	}
	if u.Server = hostname.Join(host, port); to.zone != "" {
		if u.Zone, err = hostname.Normalize(to.zone); err != nil {
			return u, fmt.Errorf("--zone: %w", err)
		}
	}
	u.Key, err = publish.ReadKey(to.keyFile)
	return u, err
}

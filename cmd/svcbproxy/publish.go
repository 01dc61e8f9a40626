package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/config"
	"github.com/svcbproxy/svcbproxy/internal/tool/check"
	"github.com/svcbproxy/svcbproxy/internal/tool/publish"
)

type publishOptions struct {
	once, dryRun bool
	namedSources []publish.Source
	concurrency  int
	timeout      time.Duration

	// Records go to a zone file, to a name server, or else to stdout.
	zoneFile, reloadCommand string
	server, zone, keyFile   string
}

func (a *app) publishCommand() *cobra.Command {
	loader := config.NewLoader()
	opts := &publishOptions{concurrency: 32}
	cmd := &cobra.Command{
		Use:   "publish [flags] URL...",
		Short: "keep origins' HTTPS records in DNS, from their origin-svcb documents",
		Example: `svcbproxy publish --once https://example.com
svcbproxy publish --zone-file https.zone --reload-command 'rndc reload' https://example.com
svcbproxy publish --update 127.0.0.1:53 --tsig-key factory.key https://example.com`,
		RunE: func(cmd *cobra.Command, urls []string) error {
			return a.publish(cmd.Context(), loader, opts, urls)
		},
	}
	addFlags(cmd,
		config.Switch(&opts.once, "once", "run one round, and exit with 1 if any origin failed"),
		config.Switch(&opts.dryRun, "dry-run", "run one round, print the difference, and change nothing"),
		config.File(&opts.zoneFile, "zone-file", "FILE",
			"fragment to replace; with neither this nor --update, records go to stdout"),
		config.Text(&opts.reloadCommand, "reload-command", "COMMAND",
			"shell command to run after the fragment has changed"),
		config.Text(&opts.server, "update", "HOST[:PORT]", "name server to send RFC 2136 updates to"),
		config.File(&opts.keyFile, "tsig-key", "FILE", "key that signs them, as tsig-keygen writes it"),
		config.Text(&opts.zone, "zone", "NAME", "zone to update; by default the server is asked"),
		config.Repeated("source", "'OWNER TYPE URL|FILE'",
			"publish a document under an owner and type of your choice", opts.addNamedSource),
		config.Number(&opts.concurrency, "concurrency", "N", 1, "origins to work on at once"),
		timeoutFlag(&opts.timeout),
	)
	addFlags(cmd, lookupFlags(loader)...)
	return cmd
}

func (a *app) publish(ctx context.Context, loader *config.Loader, opts *publishOptions, urls []string) error {
	settings, err := a.loadSettings(loader)
	if err != nil {
		return err
	}
	sources, err := opts.sources(urls)
	if err != nil {
		return usageError{err}
	}
	output, err := a.openPublishOutput(opts, sources)
	if err != nil {
		return usageError{err}
	}
	resolver, err := a.newResolver(settings)
	if err != nil {
		return err
	}
	defer resolver.Close()
	prober := check.NewProber(resolver, settings.RootCAs, publish.Guard{}, opts.timeout)
	defer prober.Close()
	publicDNS, err := publish.NewDNS(ctx, settings.DNS)
	if err != nil {
		return err
	}
	defer publicDNS.Close()

	factory := &publish.Factory{
		Sources:     sources,
		Prober:      prober,
		DNS:         publicDNS,
		Output:      output,
		Concurrency: opts.concurrency,
		DryRun:      opts.dryRun,
		Diff:        a.stdout,
		Log:         a.stderr,
	}
	if opts.once || opts.dryRun {
		return factory.Once(ctx)
	}
	factory.Run(ctx)
	return nil
}

func (o *publishOptions) addNamedSource(text string) error {
	source, err := publish.NamedSource(text)
	if err != nil {
		return err
	}
	o.namedSources = append(o.namedSources, source)
	return nil
}

// sources returns the sources that --source named, and then one for each URL.
func (o *publishOptions) sources(urls []string) ([]publish.Source, error) {
	sources := slices.Clone(o.namedSources)
	for _, url := range urls {
		source, err := publish.OriginSource(url)
		if err != nil {
			return nil, err
		}
		sources = append(sources, source)
	}
	if len(sources) == 0 {
		return nil, errors.New("list the origins to publish, as in: svcbproxy publish --once https://example.com")
	}
	for i, source := range sources {
		sameRecordSet := func(other publish.Source) bool { return other.Question == source.Question }
		if slices.ContainsFunc(sources[:i], sameRecordSet) {
			return nil, fmt.Errorf("%s is listed twice", source.Question)
		}
	}
	return sources, nil
}

func (a *app) openPublishOutput(opts *publishOptions, sources []publish.Source) (publish.Output, error) {
	toFile := opts.zoneFile != ""
	toServer := opts.server != ""
	anyUpdateFlag := toServer || opts.keyFile != "" || opts.zone != ""
	canUpdate := toServer && opts.keyFile != ""
	switch {
	case toFile && toServer:
		return nil, errors.New("give --zone-file or --update, not both")
	case opts.reloadCommand != "" && !toFile:
		return nil, errors.New("--reload-command needs --zone-file")
	case anyUpdateFlag && !canUpdate:
		return nil, errors.New(
			"--update and --tsig-key need each other, and --zone needs both; a file is given with --zone-file")
	case toServer:
		return opts.newUpdater()
	case toFile:
		return a.openZoneFile(opts, sources)
	default:
		return publish.ToWriter(a.stdout), nil
	}
}

// openZoneFile also reports the records in the file that belong to none of the sources.
func (a *app) openZoneFile(opts *publishOptions, sources []publish.Source) (publish.Output, error) {
	fragment, err := publish.ToFile(opts.zoneFile, opts.reloadCommand, sources)
	if err != nil {
		return nil, err
	}
	for _, record := range fragment.Dropped {
		if opts.dryRun {
			fmt.Fprintln(a.stdout, "-", record)
		} else {
			a.logf("no listed origin owns this, so the next write drops it: %s", record)
		}
	}
	return fragment, nil
}

func (o *publishOptions) newUpdater() (publish.Output, error) {
	const dnsPort = 53
	host, port, err := hostname.Split(o.server, dnsPort)
	if err != nil {
		return nil, fmt.Errorf("--update: %w", err)
	}
	updater := publish.Updater{Server: hostname.Join(host, port)}
	if o.zone != "" {
		updater.Zone, err = hostname.Normalize(o.zone)
		if err != nil {
			return nil, fmt.Errorf("--zone: %w", err)
		}
	}
	updater.Key, err = publish.ReadKey(o.keyFile)
	if err != nil {
		return nil, err
	}
	return updater, nil
}

package main

import (
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/svcbproxy/svcbproxy/internal/config"
	"github.com/svcbproxy/svcbproxy/proxy"
)

// reloadOnRequest is a reload that the admin port has been asked for.
func (d *daemon) reloadOnRequest() ([]string, error) {
	<-d.started
	var report reloadReport
	err := d.server.Reload(func() (proxy.Config, error) {
		return d.reloadWith(func(next *config.Settings) proxy.Config {
			return report.listenTo(d.configFor(next), d.running.Load(), next)
		})
	})
	return report.lines, err
}

// A reloadReport says what one reload has applied. It names settings, and shows none of their values.
type reloadReport struct {
	mu       sync.Mutex
	warnings []string
	lines    []string // set once, when the reload has succeeded
}

// listenTo returns cfg with hooks that fill in the report. They stay with cfg, and only pass calls on from then on.
func (r *reloadReport) listenTo(cfg proxy.Config, previous, next *config.Settings) proxy.Config {
	changedKeys := next.ChangedKeys(previous) // now, so that the hooks do not keep the previous lists alive
	onWarning, onReload := cfg.OnWarning, cfg.OnReload
	cfg.OnWarning = func(warning string) {
		onWarning(warning)
		r.unlessComplete(func() { r.warnings = append(r.warnings, warning) })
	}
	cfg.OnReload = func(result proxy.ReloadResult) {
		onReload(result)
		r.unlessComplete(func() { r.complete(result, next, changedKeys) })
	}
	return cfg
}

func (r *reloadReport) unlessComplete(change func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.lines == nil {
		change()
	}
}

func (r *reloadReport) complete(result proxy.ReloadResult, settings *config.Settings, changedKeys []string) {
	add := func(label, text string) { r.lines = append(r.lines, fmt.Sprintf("%-11s%s", label, text)) }
	add("settings", describeChanges(changedKeys))
	add("files", describeChanges(result.Changed))
	add("policy", "by default, "+settings.DefaultAction())
	add("DNS cache", keptOrEmptied(result.KeptDNSCache))
	add("pool", keptOrEmptied(result.KeptPool))
	if settings.RecheckTunnels {
		add("tunnels", fmt.Sprintf("rechecked, and %d ended", result.Revoked))
	} else {
		add("tunnels", "not rechecked")
	}
	for _, warning := range slices.Concat(settings.Warnings, r.warnings) {
		add("warning", warning)
	}
}

func describeChanges(names []string) string {
	if len(names) == 0 {
		return "unchanged"
	}
	return "changed " + strings.Join(names, ", ")
}

func keptOrEmptied(kept bool) string {
	if kept {
		return "kept"
	}
	return "emptied"
}

package desktop

import (
	"context"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/tool/service/host"
)

const (
	gnomeSchema  = "org.gnome.system.proxy"
	gnomeModeKey = "mode"
	gnomeURLKey  = "autoconfig-url"
)

// gsettings keeps each value as the GVariant text that the program prints and takes, quotes included.
type gsettings struct{ host *host.Host }

func (gsettings) using(pacURL string) setting {
	return setting{Mode: new("'auto'"), URL: new("'" + pacURL + "'")}
}

func (g gsettings) read(ctx context.Context) (map[string]setting, error) {
	mode, err := g.get(ctx, gnomeModeKey)
	if err != nil {
		return nil, err
	}
	url, err := g.get(ctx, gnomeURLKey)
	if err != nil {
		return nil, err
	}
	return map[string]setting{allNetworks: {Mode: &mode, URL: &url}}, nil
}

func (g gsettings) write(ctx context.Context, _ string, s setting) error {
	if err := g.set(ctx, gnomeURLKey, s.URL); err != nil {
		return err
	}
	return g.set(ctx, gnomeModeKey, s.Mode)
}

func (g gsettings) get(ctx context.Context, key string) (string, error) {
	output, err := g.host.Run(ctx, "gsettings", "get", gnomeSchema, key)
	return strings.TrimSpace(output), err
}

// set leaves a key unset if its default is the value, so that a key which followed the system's default does so again.
// gsettings has no other way to tell.
func (g gsettings) set(ctx context.Context, key string, value *string) error {
	if _, err := g.host.Run(ctx, "gsettings", "reset", gnomeSchema, key); err != nil {
		return err
	}
	byDefault, err := g.get(ctx, key)
	if err != nil || value == nil || *value == byDefault {
		return err
	}
	_, err = g.host.Run(ctx, "gsettings", "set", gnomeSchema, key, *value)
	return err
}

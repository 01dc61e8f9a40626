package desktop

import (
	"context"

	"github.com/svcbproxy/svcbproxy/internal/tool/service/host"
)

const (
	internetSettingsKey = `Software\Microsoft\Windows\CurrentVersion\Internet Settings`
	autoConfigURL       = "AutoConfigURL"
)

// internetSettings has no mode: Windows uses the URL if there is one.
type internetSettings struct{ windows host.Windows }

func (internetSettings) using(pacURL string) setting { return setting{URL: &pacURL} }

func (i internetSettings) read(context.Context) (map[string]setting, error) {
	url, err := i.windows.Value(internetSettingsKey, autoConfigURL)
	return map[string]setting{allNetworks: {URL: url}}, err
}

func (i internetSettings) write(_ context.Context, _ string, s setting) error {
	if err := i.windows.SetValue(internetSettingsKey, autoConfigURL, s.URL); err != nil {
		return err
	}
	return i.windows.AnnounceProxyChange()
}

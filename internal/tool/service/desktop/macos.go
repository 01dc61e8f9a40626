package desktop

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/tool/service/host"
)

// networksetup has one setting for each network service, such as Wi-Fi. Its mode is on or off.
type networksetup struct{ host *host.Host }

func (networksetup) using(pacURL string) setting { return setting{Mode: new("on"), URL: &pacURL} }

func (n networksetup) read(ctx context.Context) (map[string]setting, error) {
	listing, err := n.run(ctx, "-listallnetworkservices")
	if err != nil {
		return nil, err
	}
	settings := map[string]setting{}
	for _, network := range parseNetworkServices(listing) {
		output, err := n.run(ctx, "-getautoproxyurl", network)
		if err != nil {
			return nil, err
		}
		settings[network], err = parseAutoProxy(output)
		if err != nil {
			return nil, err
		}
	}
	if len(settings) == 0 {
		return nil, errors.New("networksetup lists no network service")
	}
	return settings, nil
}

func (n networksetup) write(ctx context.Context, network string, s setting) error {
	url, mode := " ", "off" // no option removes the URL, so a blank stands for none
	if s.URL != nil {
		url = *s.URL
	}
	if s.Mode != nil {
		mode = *s.Mode
	}
	// Setting the URL switches it on, so the mode comes second.
	if _, err := n.run(ctx, "-setautoproxyurl", network, url); err != nil {
		return err
	}
	_, err := n.run(ctx, "-setautoproxystate", network, mode)
	return err
}

func (n networksetup) run(ctx context.Context, args ...string) (string, error) {
	output, err := n.host.Run(ctx, "networksetup", args...)
	if err == nil && strings.Contains(output, "** Error") {
		return "", fmt.Errorf("networksetup: %.200s", strings.TrimSpace(output))
	}
	return output, err
}

// parseNetworkServices includes the services that are disabled, since the user may switch them on later, or have
// switched them off since Set.
func parseNetworkServices(listing string) []string {
	_, listing, _ = strings.Cut(listing, "\n") // the first line explains the asterisk
	var names []string
	for line := range strings.SplitSeq(listing, "\n") {
		name := strings.TrimPrefix(line, "*")
		if name != "" {
			names = append(names, name)
		}
	}
	return names
}

func parseAutoProxy(output string) (setting, error) {
	var s setting
	for line := range strings.SplitSeq(output, "\n") {
		key, value, _ := strings.Cut(line, ":")
		value = strings.TrimSpace(value)
		switch {
		case key == "URL" && value != "" && value != "(null)":
			s.URL = &value
		case key == "Enabled" && value == "Yes":
			s.Mode = new("on")
		case key == "Enabled" && value == "No":
			s.Mode = new("off")
		}
	}
	if s.Mode == nil {
		return s, fmt.Errorf("networksetup printed %.200q, which is no proxy setting", output)
	}
	return s, nil
}

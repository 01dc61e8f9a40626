package desktop

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/internal/tool/service/host"
	"github.com/svcbproxy/svcbproxy/internal/tool/service/host/hosttest"
)

// GNOME and KDE are tested with their real programs, in interop.

const (
	ourPAC   = "http://127.0.0.1:3128/proxy.pac"
	otherPAC = "http://127.0.0.1:3130/proxy.pac"
	corpPAC  = "http://corp.test/a b.pac?x=1&y=$2"
)

type autoProxy struct{ url, enabled string }

// A mac answers as networksetup does, and records the commands that change something.
type mac struct {
	networks map[string]autoProxy
	locked   string // a network that refuses changes
	changes  []string
}

func (m *mac) run(_ context.Context, program string, args ...string) (string, error) {
	if program != "networksetup" {
		return "", errors.New("unexpected program " + program)
	}
	if args[0] == "-listallnetworkservices" {
		names := strings.Join(slices.Sorted(maps.Keys(m.networks)), "\n")
		names = strings.ReplaceAll(names, "USB", "*USB")
		return "An asterisk (*) denotes that a network service is disabled.\n" + names + "\n", nil
	}
	proxy, exists := m.networks[args[1]]
	switch {
	case !exists:
		return "** Error: The parameters were not valid.\n", nil
	case args[0] == "-getautoproxyurl":
		return fmt.Sprintf("URL: %s\nEnabled: %s\n", proxy.url, proxy.enabled), nil
	case args[1] == m.locked:
		return "** Error: Command requires admin privileges.\n", nil
	case args[0] == "-setautoproxyurl":
		proxy = autoProxy{args[2], "Yes"}
	case args[0] == "-setautoproxystate":
		proxy.enabled = map[string]string{"on": "Yes", "off": "No"}[args[2]]
	}
	m.networks[args[1]] = proxy
	m.changes = append(m.changes, strings.Join(args, "|"))
	return "", nil
}

func newMac(t *testing.T) (*mac, Proxy) {
	m := &mac{networks: map[string]autoProxy{"USB 10/100 LAN": {"(null)", "No"}, "Wi-Fi": {corpPAC, "Yes"}}}
	return m, Proxy{Host: &host.Host{OS: "darwin", Run: m.run}, RecordFile: filepath.Join(t.TempDir(), "desktop.json")}
}

func restore(t *testing.T, p Proxy) *Report {
	t.Helper()
	report, err := p.Restore(t.Context())
	labtest.Check(t, err)
	return report
}

func TestMacCommands(t *testing.T) {
	m, p := newMac(t)
	labtest.Check(t, p.Set(t.Context(), MacOS, ourPAC))
	restore(t, p)
	labtest.Equal(t, "commands", strings.Join(m.changes, "\n"), `-setautoproxyurl|USB 10/100 LAN|`+ourPAC+`
-setautoproxystate|USB 10/100 LAN|on
-setautoproxyurl|Wi-Fi|`+ourPAC+`
-setautoproxystate|Wi-Fi|on
-setautoproxyurl|USB 10/100 LAN|`+" "+`
-setautoproxystate|USB 10/100 LAN|off
-setautoproxyurl|Wi-Fi|`+corpPAC+`
-setautoproxystate|Wi-Fi|on`)
	labtest.Equal(t, "a second Restore", restore(t, p), nil)
}

func TestWhatRestoreLeaves(t *testing.T) {
	for name, tt := range map[string]struct {
		usersChange *autoProxy
		setsAgain   bool
		want        autoProxy
	}{
		"set twice":                {nil, true, autoProxy{corpPAC, "Yes"}},
		"another URL":              {&autoProxy{"http://mine.test/", "Yes"}, false, autoProxy{"http://mine.test/", "Yes"}},
		"switched off":             {&autoProxy{ourPAC, "No"}, false, autoProxy{ourPAC, "No"}},
		"another URL, then set":    {&autoProxy{"http://mine.test/", "Yes"}, true, autoProxy{"http://mine.test/", "Yes"}},
		"switched off, then set":   {&autoProxy{ourPAC, "No"}, true, autoProxy{corpPAC, "No"}},
		"switched off and back on": {&autoProxy{ourPAC, "Yes"}, false, autoProxy{corpPAC, "Yes"}},
	} {
		t.Run(name, func(t *testing.T) {
			m, p := newMac(t)
			labtest.Check(t, p.Set(t.Context(), MacOS, ourPAC))
			if tt.usersChange != nil {
				m.networks["Wi-Fi"] = *tt.usersChange
			}
			if tt.setsAgain {
				labtest.Check(t, p.Set(t.Context(), MacOS, otherPAC))
				labtest.Equal(t, "after Set", m.networks["Wi-Fi"], autoProxy{otherPAC, "Yes"})
			}
			restore(t, p)
			labtest.Equal(t, "Wi-Fi", m.networks["Wi-Fi"], tt.want)
			labtest.Equal(t, "the other network's switch", m.networks["USB 10/100 LAN"].enabled, "No")
		})
	}
}

func TestNetworksThatComeAndGo(t *testing.T) {
	m, p := newMac(t)
	labtest.Check(t, p.Set(t.Context(), MacOS, ourPAC))
	delete(m.networks, "USB 10/100 LAN")
	m.networks["VPN"] = autoProxy{corpPAC, "Yes"}
	labtest.Equal(t, "restored", strings.Join(restore(t, p).Intact, ","), "Wi-Fi")
	labtest.Equal(t, "VPN", m.networks["VPN"], autoProxy{corpPAC, "Yes"})
}

func TestFailedSetIsUndone(t *testing.T) {
	m, p := newMac(t)
	m.locked = "Wi-Fi"
	labtest.ErrorContains(t, p.Set(t.Context(), MacOS, ourPAC), "requires admin privileges")
	labtest.Equal(t, "the network that was set first", m.networks["USB 10/100 LAN"], autoProxy{" ", "No"})
	labtest.Equal(t, "Restore", restore(t, p), nil)
}

func TestFailedRestoreCanBeRepeated(t *testing.T) {
	m, p := newMac(t)
	labtest.Check(t, p.Set(t.Context(), MacOS, ourPAC))
	m.locked = "Wi-Fi"
	_, err := p.Restore(t.Context())
	labtest.ErrorContains(t, err, "requires admin privileges")
	m.locked = ""
	restore(t, p)
	labtest.Equal(t, "Wi-Fi", m.networks["Wi-Fi"], autoProxy{corpPAC, "Yes"})
}

func TestInternetSettings(t *testing.T) {
	const value = internetSettingsKey + `\AutoConfigURL`
	for _, earlier := range []map[string]string{{}, {value: ""}, {value: corpPAC, internetSettingsKey + `\ProxyServer`: "corp.test:80"}} {
		windows := &hosttest.Windows{Registry: maps.Clone(earlier)}
		p := Proxy{Host: &host.Host{OS: "windows", Windows: windows}, RecordFile: filepath.Join(t.TempDir(), "desktop.json")}
		labtest.Check(t, p.Set(t.Context(), Windows, ourPAC))
		labtest.Equal(t, "after Set", windows.Registry[value], ourPAC)
		restore(t, p)
		labtest.Equal(t, "after Restore", fmt.Sprint(windows.Registry), fmt.Sprint(earlier))
		labtest.Equal(t, "announcements", windows.Announcements, 2)
	}
}

func TestKindOfDesktop(t *testing.T) {
	for current, want := range map[string]Kind{"ubuntu:GNOME": GNOME, "X-Cinnamon": GNOME, "KDE": KDE, "XFCE": "", "": ""} {
		kind, err := kindOf(&host.Host{OS: "linux", Getenv: func(string) string { return current }})
		labtest.Equal(t, current, kind, want)
		labtest.Equal(t, "fails", err != nil, want == "")
	}
}

func FuzzNetworksetupOutput(f *testing.F) {
	f.Add("URL: (null)\nEnabled: No\n")
	f.Add("An asterisk (*) denotes that a network service is disabled.\nWi-Fi\n*USB\n")
	f.Fuzz(func(t *testing.T, output string) {
		labtest.Equal(t, "an empty name", slices.Contains(parseNetworkServices(output), ""), false)
		s, err := parseAutoProxy(output)
		if err == nil && (s.Mode == nil || s.URL != nil && *s.URL == "") {
			t.Errorf("%q gives a setting that cannot be written back", output)
		}
	})
}

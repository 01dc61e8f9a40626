// Package desktop points the desktop's proxy setting at a PAC URL, and puts the earlier setting back.
//
// It changes only the PAC URL and the switch that selects it. Manual proxies, their passwords and their exceptions stay.
package desktop

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/tool/service/host"
)

// A Kind is a place where a desktop keeps its proxy setting.
type Kind string

// The desktops.
const (
	GNOME   Kind = "GNOME"
	KDE     Kind = "KDE"
	MacOS   Kind = "macOS"
	Windows Kind = "Windows"
)

// usersOfGSettings are the values of XDG_CURRENT_DESKTOP whose browsers follow GNOME's setting.
var usersOfGSettings = []string{"gnome", "gnome-classic", "unity", "cinnamon", "x-cinnamon", "budgie", "pantheon", "deepin", "ukui"}

// A setting holds a desktop's values in its own spelling. A nil value is one that is not set.
type setting struct {
	Mode *string `json:"mode"`
	URL  *string `json:"url"`
}

func (s setting) equal(other setting) bool { return same(s.Mode, other.Mode) && same(s.URL, other.URL) }

func same(a, b *string) bool { return a == b || a != nil && b != nil && *a == *b }

// A store reads and writes one desktop's settings.
type store interface {
	// read returns the setting of each network. Only macOS has more than one; the others call theirs allNetworks.
	read(ctx context.Context) (map[string]setting, error)
	write(ctx context.Context, network string, s setting) error
	// using returns the setting that selects a PAC URL.
	using(pacURL string) setting
}

const allNetworks = ""

func storeOf(h *host.Host, kind Kind) (store, error) {
	switch kind {
	case GNOME:
		return gsettings{h}, nil
	case KDE:
		return kconfig{h}, nil
	case MacOS:
		return networksetup{h}, nil
	case Windows:
		if h.Windows != nil {
			return internetSettings{h.Windows}, nil
		}
	}
	return nil, fmt.Errorf("%.40q is no desktop of this system", kind)
}

// Detect returns the user's desktop, once it has read its setting.
func Detect(ctx context.Context, h *host.Host) (Kind, error) {
	kind, err := kindOf(h)
	if err != nil {
		return "", err
	}
	store, err := storeOf(h, kind)
	if err != nil {
		return "", err
	}
	if _, err := store.read(ctx); err != nil {
		return "", fmt.Errorf("cannot read %s's proxy setting: %w", kind, err)
	}
	return kind, nil
}

func kindOf(h *host.Host) (Kind, error) {
	switch h.OS {
	case "darwin":
		return MacOS, nil
	case "windows":
		return Windows, nil
	}
	current := h.Getenv("XDG_CURRENT_DESKTOP")
	for name := range strings.SplitSeq(strings.ToLower(current), ":") {
		switch {
		case name == "kde":
			return KDE, nil
		case slices.Contains(usersOfGSettings, name):
			return GNOME, nil
		}
	}
	return "", fmt.Errorf("XDG_CURRENT_DESKTOP is %.40q, which names neither GNOME nor KDE; "+
		"set it to one of them, or give the browser the proxy yourself", current)
}

// A record is what Restore needs. It is written before the setting changes.
type record struct {
	Desktop Kind               `json:"desktop"`
	PACURL  string             `json:"pac_url"`
	Earlier map[string]setting `json:"earlier"` // by network
}

// A Proxy is the desktop's proxy setting.
type Proxy struct {
	Host       *host.Host
	RecordFile string
}

// Set selects the PAC URL. It first undoes an earlier Set, so that what it saves is always the user's own setting. If
// it fails, it puts that setting back.
func (p Proxy) Set(ctx context.Context, kind Kind, pacURL string) error {
	store, err := storeOf(p.Host, kind)
	if err != nil {
		return err
	}
	previous, err := host.ReadJSON[record](p.RecordFile)
	if err != nil {
		return err
	}
	if _, err := p.Restore(ctx); err != nil {
		return err
	}
	earlier, err := store.read(ctx)
	if err != nil {
		return err
	}
	if previous != nil && previous.Desktop == kind {
		previous.reclaimURLs(store, earlier)
	}
	if err := host.WriteJSON(p.RecordFile, record{Desktop: kind, PACURL: pacURL, Earlier: earlier}); err != nil {
		return err
	}

	wanted := map[string]setting{}
	for network := range earlier {
		wanted[network] = store.using(pacURL)
	}
	err = apply(ctx, store, wanted)
	if err == nil {
		return nil
	}
	undoErr := apply(context.WithoutCancel(ctx), store, earlier)
	if undoErr != nil {
		return fmt.Errorf("%w; the earlier setting could not be put back, and is in %s", err, p.RecordFile)
	}
	return errors.Join(err, host.Remove(p.RecordFile))
}

// reclaimURLs mends the settings of a user who has only switched the mode since Set. The URL in them is still ours, and
// must not be saved in place of the user's.
func (r *record) reclaimURLs(store store, settings map[string]setting) {
	for network, s := range settings {
		earlier, wasSet := r.Earlier[network]
		if wasSet && same(s.URL, store.using(r.PACURL).URL) {
			settings[network] = setting{Mode: s.Mode, URL: earlier.URL}
		}
	}
}

// apply writes the settings that differ, and reads them back: gsettings and networksetup can fail and yet exit with 0.
func apply(ctx context.Context, store store, wanted map[string]setting) error {
	before, err := store.read(ctx)
	if err != nil {
		return err
	}
	for _, network := range slices.Sorted(maps.Keys(wanted)) {
		if before[network].equal(wanted[network]) {
			continue
		}
		if err := store.write(ctx, network, wanted[network]); err != nil {
			return err
		}
	}
	after, err := store.read(ctx)
	if err != nil {
		return err
	}
	for network, s := range wanted {
		if !after[network].equal(s) {
			return errors.New("the desktop did not keep the change: its setting may be locked, or this shell may be outside its session")
		}
	}
	return nil
}

// A Report compares the desktop with what Set left.
type Report struct {
	Desktop Kind
	PACURL  string
	// Intact and Changed list the networks that have the setting still, and those where the user has changed it.
	// A desktop that has one setting for all networks calls it "".
	Intact, Changed []string
}

// Inspect returns nil if Set has not been called.
func (p Proxy) Inspect(ctx context.Context) (*Report, error) {
	saved, store, err := p.load()
	if saved == nil {
		return nil, err
	}
	return saved.compare(ctx, store)
}

// Restore puts back the earlier setting, except where the user has changed it since. It returns what it found, or nil
// if Set has not been called. After an error it can be called again.
func (p Proxy) Restore(ctx context.Context) (*Report, error) {
	saved, store, err := p.load()
	if saved == nil {
		return nil, err
	}
	report, err := saved.compare(ctx, store)
	if err != nil {
		return nil, err
	}
	wanted := map[string]setting{}
	for _, network := range report.Intact {
		wanted[network] = saved.Earlier[network]
	}
	if err := apply(ctx, store, wanted); err != nil {
		return nil, err
	}
	return report, host.Remove(p.RecordFile)
}

func (p Proxy) load() (*record, store, error) {
	saved, err := host.ReadJSON[record](p.RecordFile)
	if saved == nil {
		return nil, nil, err
	}
	store, err := storeOf(p.Host, saved.Desktop)
	if err != nil {
		return nil, nil, fmt.Errorf("%s: %w", p.RecordFile, err)
	}
	return saved, store, nil
}

func (r *record) compare(ctx context.Context, store store) (*Report, error) {
	current, err := store.read(ctx)
	if err != nil {
		return nil, err
	}
	report := &Report{Desktop: r.Desktop, PACURL: r.PACURL}
	for _, network := range slices.Sorted(maps.Keys(r.Earlier)) {
		s, exists := current[network]
		switch {
		case !exists:
		case s.equal(store.using(r.PACURL)):
			report.Intact = append(report.Intact, network)
		default:
			report.Changed = append(report.Changed, network)
		}
	}
	return report, nil
}

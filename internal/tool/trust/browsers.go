package trust

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// A packaging is one way in which a browser can be installed. Each keeps its data apart from the others'.
type packaging struct {
	installed bool
	// folders has the places where its versions keep their data. Every version takes the first, if that exists.
	folders []string
}

func (m *Machine) hasProgram(names ...string) bool {
	return slices.ContainsFunc(names, func(name string) bool {
		_, found := m.findProgram(name)
		return found
	})
}

func (m *Machine) hasSnap(name string) bool { return exists(m.inRoot("snap/bin/" + name)) }

// flatpak describes an application whose folders are given relative to its own part of the home folder.
func (m *Machine) flatpak(id string, folders ...string) packaging {
	forAll, forUser := m.inRoot("var/lib/flatpak/app/"+id), m.inXDG("XDG_DATA_HOME", ".local/share", "flatpak/app/"+id)
	p := packaging{installed: exists(forAll) || exists(forUser)}
	for _, folder := range folders {
		p.folders = append(p.folders, m.inHome(filepath.Join(".var/app", id, folder)))
	}
	return p
}

func (m *Machine) firefoxPackagings() []packaging {
	// Beside the snap, Ubuntu's /usr/bin/firefox only starts that.
	hasRelease := m.hasProgram("firefox") && !m.hasSnap("firefox")
	hasOtherEdition := m.hasProgram("firefox-esr", "firefox-developer-edition", "firefox-nightly")
	snapHome := m.inHome("snap/firefox/common")
	xdg := m.inXDG("XDG_CONFIG_HOME", ".config", "mozilla/firefox")
	return []packaging{
		{hasRelease || hasOtherEdition, []string{m.inHome(".mozilla/firefox"), m.inHome(".mozilla/firefox-esr"), xdg}},
		{m.hasSnap("firefox"), []string{filepath.Join(snapHome, ".mozilla/firefox"), filepath.Join(snapHome, ".config/mozilla/firefox")}},
		m.flatpak("org.mozilla.firefox", ".mozilla/firefox", "config/mozilla/firefox"),
	}
}

func (m *Machine) firefoxStores() ([]Store, error) {
	var stores []Store
	for _, p := range m.firefoxPackagings() {
		var profiles []string
		for _, folder := range p.folders {
			profiles = append(profiles, profilesIn(folder)...)
		}
		for _, profile := range profiles {
			stores = appendOnce(stores, Store{Kind: Firefox, Path: profile})
		}
		hasList := func(folder string) bool { return exists(filepath.Join(folder, profileList)) }
		neverStarted := len(profiles) == 0 && !slices.ContainsFunc(p.folders, hasList)
		if p.installed && neverStarted {
			stores = append(stores, Store{Kind: Firefox, Path: filepath.Join(p.folders[0], newProfileName), isNewProfile: true})
		}
	}
	if len(stores) == 0 {
		return nil, notInstalled
	}
	return stores, nil
}

const (
	profileList    = "profiles.ini"
	newProfileName = "svcbproxy.default"
)

// profilesIn returns the profiles that the folder's list names, and those in the folder that the list lacks, as it does
// the ones from Firefox's newer profile manager.
func profilesIn(folder string) []string {
	list, _ := os.ReadFile(filepath.Join(folder, profileList))
	profiles := slices.DeleteFunc(parseProfileList(string(list), folder), func(dir string) bool { return !exists(dir) })
	for _, parent := range []string{folder, filepath.Join(folder, "Profiles")} {
		entries, _ := os.ReadDir(parent)
		for _, entry := range entries {
			dir := filepath.Join(parent, entry.Name())
			if exists(filepath.Join(dir, certDatabase)) || exists(filepath.Join(dir, "prefs.js")) {
				profiles = append(profiles, dir)
			}
		}
	}
	return profiles
}

func parseProfileList(list, folder string) []string {
	var profiles []string
	for line := range strings.Lines(list) {
		path, isPath := strings.CutPrefix(strings.TrimSpace(line), "Path=")
		switch {
		case !isPath || path == "":
		case filepath.IsAbs(path):
			profiles = append(profiles, filepath.Clean(path))
		default:
			profiles = append(profiles, filepath.Join(folder, path))
		}
	}
	return profiles
}

// defaultProfileFiles returns the files that make dir the profile which Firefox takes at its first start. Firefox would
// pass over a profile without compatibility.ini, and adopts one whose file names no other installation.
func defaultProfileFiles(dir string) map[string]string {
	list := "[General]\nStartWithLastProfile=1\nVersion=2\n\n" +
		"[Profile0]\nName=default\nIsRelative=1\nPath=" + filepath.Base(dir) + "\nDefault=1\n"
	return map[string]string{
		filepath.Join(filepath.Dir(dir), profileList): list,
		filepath.Join(dir, "compatibility.ini"):       "[Compatibility]\n",
	}
}

func (m *Machine) chromiumPackagings() []packaging {
	hasChromium := m.hasProgram("chromium", "chromium-browser") && !m.hasSnap("chromium")
	hasRelative := m.hasProgram("google-chrome", "google-chrome-stable", "microsoft-edge", "brave-browser", "brave", "vivaldi", "opera")
	// snapd makes this link at the first start, and would fail on a folder in its place.
	snapHome := m.inHome("snap/chromium/current")
	packagings := []packaging{
		{hasChromium || hasRelative, []string{m.inHome(".pki/nssdb"), m.inXDG("XDG_DATA_HOME", ".local/share", "pki/nssdb")}},
		{exists(snapHome), []string{filepath.Join(snapHome, ".pki/nssdb"), filepath.Join(snapHome, ".local/share/pki/nssdb")}},
	}
	for _, id := range []string{"org.chromium.Chromium", "com.google.Chrome", "com.microsoft.Edge", "com.brave.Browser"} {
		packagings = append(packagings, m.flatpak(id, ".pki/nssdb", "data/pki/nssdb"))
	}
	return packagings
}

func (m *Machine) chromiumStores() ([]Store, error) {
	var stores []Store
	for _, p := range m.chromiumPackagings() {
		// A second database is never made: the older place would hide the newer one, with the user's certificates.
		folders := slices.DeleteFunc(slices.Clone(p.folders), func(dir string) bool { return !exists(dir) })
		if len(folders) == 0 && p.installed {
			folders = p.folders[:1]
		}
		for _, dir := range folders {
			stores = appendOnce(stores, Store{Kind: Chromium, Path: dir})
		}
	}
	switch {
	case m.hasSnap("chromium") && !exists(m.inHome("snap/chromium/current")):
		return stores, skip("its snap has no store yet: start it once, and run this again")
	case len(stores) == 0:
		return nil, notInstalled
	}
	return stores, nil
}

// appendOnce leaves out a store that is listed already, perhaps by way of a link.
func appendOnce(stores []Store, store Store) []Store {
	info, err := os.Stat(store.Path)
	isSame := func(other Store) bool {
		otherInfo, otherErr := os.Stat(other.Path)
		return err == nil && otherErr == nil && os.SameFile(info, otherInfo)
	}
	if slices.ContainsFunc(stores, isSame) {
		return stores
	}
	return append(stores, store)
}

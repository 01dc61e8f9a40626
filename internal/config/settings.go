// Package config gathers the settings of serve from flags, SVCBPROXY_* variables and a YAML file.
//
// Each setting is described once, as a [Flag] in table.go. A [Loader] applies the three sources in their order. Parsing
// the command line is left to the caller.
package config

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/certauth"
	"github.com/svcbproxy/svcbproxy/internal/base/filewatch"
	"github.com/svcbproxy/svcbproxy/policy"
	"github.com/svcbproxy/svcbproxy/proxy"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

const (
	mebibyte    = 1 << 20
	maxWarnings = 100
)

// Settings are a proxy's Config, and the few settings that the command itself acts on.
type Settings struct {
	proxy.Config
	WatchFiles   bool // the command then sets Config.Watch
	DrainTimeout time.Duration
	Warnings     []string // about what is valid, but looks like an accident

	flags      Flags // they write to these settings
	configFile string
	notedPaths []string // unlike Files, with pipes

	// How the settings were written.
	sources          map[string]string // by a flag's name: the flag, variable or line that set it
	referenced       map[string]bool   // the variables that the file refers to
	keyHashes        map[string]uint64 // of the values in the file
	fileLines        []string
	liftedConditions []liftedCondition
	fileIsEmpty      bool
	emptyKeys        []string // of restrictions
	emptyRulesAt     string   // the position of a key "rules" that has no rule
	tokenIsEscaped   bool     // admin-token has $${, so it is meant as it is
	tokenIsTagged    bool     // admin-token is another program's "!secret NAME"

	// Why a default denies. A reload keeps both.
	isAllowList         bool
	deniesPrivateForACL bool

	// What finish turns into fields of Config.
	caFiles               []string
	cacheMiB              int
	allow, deny           []string
	allowFiles, denyFiles []string
	clientFiles           []string
	lists                 policy.Lists
	denyLists             []denyList
	smokescreenFile       string
	unmatched             string
	fileRules             []policy.Rule
	allowIndex            int // of the rule of --allow, in Rules
}

// newSettings returns the defaults.
func newSettings() *Settings {
	s := &Settings{DrainTimeout: 30 * time.Second, unmatched: auto, sources: map[string]string{}, referenced: map[string]bool{}}

	// The library leaves these off, and the command has them on.
	s.Admin = "127.0.0.1:3129"
	s.AccessLog = "-"
	s.History = 1000
	s.DNS.ServeStale = time.Hour

	s.Config = s.WithDefaults()
	s.Schemes = map[uint16]string{}
	s.Files = filewatch.Snapshot{}
	s.cacheMiB = s.DNS.CacheBytes / mebibyte
	s.flags = s.table()
	s.watchNetworks(s.flags)
	s.lists.OnWarning = func(warning string) { s.warnf("%s", warning) }

	// A list flag appends, so the list must start empty. The proxy fills in the default if it stays so.
	s.flags.Find("listen").Default = s.Listen[0]
	s.Listen = nil
	return s
}

// warnf adds a warning, unless it is there already. Start-up, a reload and config check all print it.
func (s *Settings) warnf(format string, args ...any) {
	warning := fmt.Sprintf(format, args...)
	switch {
	case len(s.Warnings) > maxWarnings || slices.Contains(s.Warnings, warning):
	case len(s.Warnings) == maxWarnings:
		s.Warnings = append(s.Warnings, "there are more warnings, which show once these are dealt with")
	default:
		s.Warnings = append(s.Warnings, warning)
	}
}

// noteFile must be called before a file is read, so that a proxy that watches its files misses no edit.
func (s *Settings) noteFile(path string) {
	s.notedPaths = append(s.notedPaths, path)
	filewatch.Snapshot(s.Files).Add(path)
}

// addScheme takes one PORT=SCHEME item of --scheme.
func (s *Settings) addScheme(item string) error {
	port, scheme, _ := strings.Cut(item, "=")
	origin, err := svcbresolve.ParseOrigin(scheme + "://host:" + port)
	isHTTP := origin.Scheme == "http" || origin.Scheme == "https"
	if err != nil || port == "" || isHTTP {
		return fmt.Errorf("%.40q is not a port and a scheme other than HTTP's, as in 5432=postgresql", item)
	}
	s.Schemes[origin.Port] = origin.Scheme
	return nil
}

// finish completes Config once every source has been applied. It reads the files that hold roots and rules.
func (s *Settings) finish() error {
	for _, file := range s.caFiles {
		s.noteFile(file)
		s.noteFile(certauth.RootsFile(file))
	}
	roots, err := certauth.Roots(s.caFiles)
	if err != nil {
		return err
	}
	for _, file := range s.caFiles {
		for _, flaw := range certauth.Flaws(file) {
			s.warnf("%s", flaw)
		}
	}
	s.RootCAs = roots
	s.DNS.RootCAs = roots
	s.DNS.CacheBytes = s.cacheMiB * mebibyte
	s.lockPlaceholderToken()
	s.warnOfPlaceholderPasswords()
	s.warnOfOddPaths()
	s.warnOfIdleClientAuth()
	if s.Clients, err = s.withNetworkLists(s.Clients, s.clientFiles); err != nil {
		return err
	}
	return s.assembleRules()
}

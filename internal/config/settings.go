// Package config gathers the settings of serve from flags, SVCBPROXY_* variables and a YAML file.
package config

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/certauth"
	"github.com/svcbproxy/svcbproxy/policy"
	"github.com/svcbproxy/svcbproxy/proxy"
)

const envPrefix = "SVCBPROXY_"

// Settings are a proxy's Config, and what goes into making one.
type Settings struct {
	proxy.Config
	DrainTimeout time.Duration
	Warnings     []string // what is valid, but looks like an accident
	Flags        Flags    // which write to these settings

	file                  string
	caFiles               []string
	allow, deny           []string
	allowFiles, denyFiles []string
	smokescreen           string
	unmatched             string
	cacheMiB              int
	fileRules             []policy.Rule
}

// New returns the defaults.
func New() *Settings {
	s := &Settings{DrainTimeout: 30 * time.Second, unmatched: "auto"}
	s.Admin, s.AccessLog, s.History, s.DNS.ServeStale = "127.0.0.1:3129", "-", 1000, time.Hour
	s.Config = s.WithDefaults()
	s.cacheMiB = s.DNS.CacheBytes >> 20
	defaultListen := s.Listen[0]
	s.Listen = nil // a list flag adds, so its default comes later
	s.Flags = s.describe()
	s.Flags.Find("listen").Default = defaultListen
	return s
}

// Only returns some of the flags, for a command other than serve.
func (s *Settings) Only(names ...string) (flags Flags) {
	for _, name := range names {
		f := s.Flags.Find(name)
		f.Group = ""
		flags = append(flags, f)
	}
	return flags
}

// Complete fills in the flags that were not given: from the environment, or else from the file. Then it reads the
// files that hold roots and rules.
func (s *Settings) Complete(given Flags, environ []string) (err error) {
	if given, err = s.applyEnvironment(given, environ); err != nil {
		return err
	}
	if s.file != "" {
		root, err := readYAML(s.file)
		if err == nil {
			err = s.applyFile(root, given)
		} else if slices.Contains(environ, envPrefix+"CONFIG="+s.file) {
			err = fmt.Errorf("%sCONFIG: %w", envPrefix, err)
		}
		if err != nil {
			return err
		}
	}
	s.DNS.CacheBytes = s.cacheMiB << 20
	if s.RootCAs, err = certauth.Roots(s.caFiles); err != nil {
		return err
	}
	s.DNS.RootCAs = s.RootCAs
	return s.assembleRules()
}

func (s *Settings) applyFile(root node, given Flags) error {
	inFile := slices.DeleteFunc(slices.Clone(s.Flags), func(f *Flag) bool { return f.Name == "config" })
	if err := root.apply(inFile, given, sections{"rules": s.readRules}); err != nil {
		return err
	}
	if len(root.Content) == 0 {
		s.Warnings = append(s.Warnings, root.file+" is empty")
	}
	return root.refuseEmpty("allow", "allow-file", "clients", "htpasswd", "smokescreen-acl", "tls-client-ca", "admin-token", "parent")
}

// applyEnvironment lets unknown variables be, since Kubernetes makes some of its own for a service named svcbproxy. It
// does report one that is a slip of the finger.
func (s *Settings) applyEnvironment(given Flags, environ []string) (Flags, error) {
	var variables []string
	for _, f := range s.Flags {
		variables = append(variables, strings.ToUpper(strings.ReplaceAll(f.Name, "-", "_")))
	}
	set := slices.Clone(given)
	for _, pair := range environ {
		name, value, _ := strings.Cut(pair, "=")
		suffix, ours := strings.CutPrefix(name, envPrefix)
		i := slices.Index(variables, suffix)
		switch {
		case !ours || value == "":
		case i < 0:
			if hint := Suggest(suffix, variables, envPrefix); hint != "" {
				return nil, fmt.Errorf("unknown variable %s%s", name, hint)
			}
		case !slices.Contains(given, s.Flags[i]):
			if err := s.Flags[i].Set(strings.TrimSpace(value)); err != nil {
				return nil, fmt.Errorf("%s: %w", name, err)
			}
			set = append(set, s.Flags[i])
		}
	}
	return set, nil
}

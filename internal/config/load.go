package config

import (
	"fmt"
	"slices"
	"strings"
)

const envPrefix = "SVCBPROXY_"

// A Loader builds Settings. It remembers what the command line gave, so that a reload can build them again.
type Loader struct {
	// Flags are serve's flags, for the command line's parser. Setting one checks the value, and keeps it for Load.
	Flags Flags

	commandLine []assignment
}

type assignment struct{ name, value string }

// nameSet holds the names of the flags that have been set. A source of lower precedence leaves those alone.
type nameSet map[string]bool

// NewLoader returns a Loader on which no flag has been set.
func NewLoader() *Loader {
	l := &Loader{Flags: newSettings().flags}
	for _, f := range l.Flags {
		check := f.Set // it writes to settings that nothing reads
		f.Set = func(value string) error {
			if err := check(value); err != nil {
				return err
			}
			l.commandLine = append(l.commandLine, assignment{f.Name, value})
			return nil
		}
	}
	return l
}

// Load returns new Settings. A flag beats a variable in environ, which beats the configuration file.
func (l *Loader) Load(environ []string) (*Settings, error) {
	s := newSettings()
	given := nameSet{}
	for _, a := range l.commandLine {
		if err := s.flags.Find(a.name).Set(a.value); err != nil {
			return nil, fmt.Errorf("--%s: %w", a.name, err)
		}
		given[a.name] = true
	}

	fromEnvironment, err := s.applyEnvironment(environ, given)
	if err != nil {
		return nil, err
	}
	for _, name := range fromEnvironment {
		given[name] = true
	}

	if s.configFile != "" {
		root, err := readYAML(s.configFile)
		if err != nil {
			return nil, blameVariable(err, s.configFile, environ)
		}
		if err := s.applyFile(root, given); err != nil {
			return nil, err
		}
	}

	if err := s.finish(); err != nil {
		return nil, err
	}
	return s, nil
}

// blameVariable names SVCBPROXY_CONFIG in err if the file came from it, since the user may not know that it is set.
func blameVariable(err error, configFile string, environ []string) error {
	const variable = envPrefix + "CONFIG"
	if slices.Contains(environ, variable+"="+configFile) {
		return fmt.Errorf("%s: %w", variable, err)
	}
	return err
}

// applyEnvironment sets each flag that has a variable and is not in skip, and returns their names.
//
// An unknown variable is an error only if it looks like a typo. Others are ignored, because Kubernetes defines some of
// its own, such as SVCBPROXY_SERVICE_HOST, for a service named svcbproxy.
func (s *Settings) applyEnvironment(environ []string, skip nameSet) ([]string, error) {
	suffixes := make([]string, len(s.flags))
	for i, f := range s.flags {
		suffixes[i] = strings.ToUpper(strings.ReplaceAll(f.Name, "-", "_"))
	}

	var applied []string
	for _, entry := range environ {
		variable, value, _ := strings.Cut(entry, "=")
		suffix, hasPrefix := strings.CutPrefix(variable, envPrefix)
		if !hasPrefix || value == "" {
			continue
		}
		i := slices.Index(suffixes, suffix)
		if i < 0 {
			hint := Suggest(suffix, suffixes, envPrefix)
			if hint != "" {
				return nil, fmt.Errorf("unknown variable %s%s", variable, hint)
			}
			continue
		}
		f := s.flags[i]
		if skip[f.Name] {
			continue
		}
		if err := f.Set(strings.TrimSpace(value)); err != nil {
			return nil, fmt.Errorf("%s: %w", variable, err)
		}
		applied = append(applied, f.Name)
	}
	return applied, nil
}

// applyFile sets each flag that has a key in the configuration file and is not in skip.
func (s *Settings) applyFile(root node, skip nameSet) error {
	isConfig := func(f *Flag) bool { return f.Name == "config" } // one file cannot name another
	err := root.decode(schema{
		flags:    slices.DeleteFunc(slices.Clone(s.flags), isConfig),
		sections: map[string]func(node) error{"rules": s.readRules},
		skip:     skip,
	})
	if err != nil {
		return err
	}
	if len(root.Content) == 0 {
		s.warnf("%s is empty", root.file)
	}
	return root.refuseEmpty(
		"allow", "allow-file", "clients", "htpasswd", "smokescreen-acl", "tls-client-ca", "admin-token", "parent")
}

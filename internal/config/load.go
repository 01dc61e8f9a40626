package config

import (
	"fmt"
	"slices"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/textfile"
)

// A Loader builds Settings. It remembers what the command line gave, so that a reload can build them again.
type Loader struct {
	// Flags are serve's flags, for the command line's parser. Setting one checks the value, and keeps it for Load.
	Flags Flags

	commandLine []assignment
	defaults    []assignment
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
	if err := s.load(l, environ); err != nil {
		return nil, err
	}
	s.warnOfCommentedAllow()
	return s, nil
}

// LoadAdmin returns the admin port's address and token. Unlike Load, it leaves the lists and the roots to the proxy, whose
// user may be the only one who can read them.
func (l *Loader) LoadAdmin(environ []string) (address, token string, err error) {
	s := newSettings()
	err = s.applySources(l, environ)
	return s.Admin, s.AdminToken, err
}

func (s *Settings) load(l *Loader, environ []string) error {
	if err := s.applySources(l, environ); err != nil {
		return err
	}
	return s.finish()
}

func (s *Settings) applySources(l *Loader, environ []string) error {
	if err := s.applyDefaults(l.defaults); err != nil {
		return err
	}
	if err := s.applyCommandLine(l.commandLine); err != nil {
		return err
	}
	if err := s.applyEnvironment(environ); err != nil {
		return err
	}
	if err := s.readFile(environ); err != nil {
		return err
	}
	if err := s.checkUnknownVariables(environ); err != nil {
		return err
	}
	if err := s.checkEmptyVariables(environ); err != nil {
		return err
	}
	return s.settleParents()
}

// given returns the names of the flags that have been set so far.
func (s *Settings) given() nameSet {
	names := nameSet{}
	for name := range s.sources {
		names[name] = true
	}
	return names
}

func (s *Settings) applyCommandLine(commandLine []assignment) error {
	for _, a := range commandLine {
		if err := s.flags.Find(a.name).Set(a.value); err != nil {
			return fmt.Errorf("--%s: %w", a.name, err)
		}
		s.sources[a.name] = "--" + a.name
	}
	s.warnOfRepeatedFlags(commandLine)
	return nil
}

// readFile applies the configuration file, if there is one.
func (s *Settings) readFile(environ []string) error {
	if s.configFile == "" {
		return nil
	}
	s.noteFile(s.configFile)
	text, err := textfile.Config.Read(s.configFile)
	if err != nil {
		return blameVariable(err, s.configFile, environ)
	}
	root, err := parseYAML(s.configFile, text)
	if err != nil {
		return blameVariable(err, s.configFile, environ)
	}
	s.fileLines = strings.Split(text, "\n")
	if err := s.expandVariables(root, environ); err != nil {
		return err
	}
	return s.applyFile(root, s.given())
}

// blameVariable names SVCBPROXY_CONFIG in err if the file came from it, since the user may not know that it is set.
func blameVariable(err error, configFile string, environ []string) error {
	const variable = envPrefix + "CONFIG"
	if slices.Contains(environ, variable+"="+configFile) {
		return fmt.Errorf("%s: %w", variable, err)
	}
	return err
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
	if err := root.refuseEmpty(gates...); err != nil {
		return err
	}
	s.fileIsEmpty = len(root.Content) == 0
	if s.fileIsEmpty {
		s.warnf("%s is empty", root.file)
	}
	s.warnOfSlipsInFile(root, skip)
	s.keyHashes = hashKeys(root, skip)
	for key, value := range root.entries() {
		name := strings.ToLower(key.Value)
		if !skip[name] && len(value.items()) > 0 {
			s.sources[name] = key.position()
		}
	}
	return nil
}

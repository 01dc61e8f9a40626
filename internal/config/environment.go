package config

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
)

const envPrefix = "SVCBPROXY_"

var (
	// meantForUs matches the name of a variable that someone wrote for this program, however they spelled the prefix.
	meantForUs = regexp.MustCompile(`(?i)^SVCB_?PROXY_(.+)`)
	// ofKubernetes matches the variables that Kubernetes and Docker's links define for a service named like this program.
	ofKubernetes = regexp.MustCompile(`_(?:SERVICE_HOST|SERVICE_PORT(?:_\w+)?|PORT(?:_\d+_\w+)?|NAME|ENV_\w+)$`)
)

func variableOf(name string) string {
	return envPrefix + strings.ToUpper(strings.ReplaceAll(name, "-", "_"))
}

func (s *Settings) variables() []string {
	variables := make([]string, len(s.flags))
	for i, f := range s.flags {
		variables[i] = variableOf(f.Name)
	}
	return variables
}

// applyEnvironment sets each flag that has a variable and was not on the command line.
func (s *Settings) applyEnvironment(environ []string) error {
	known := s.variables()
	onCommandLine := s.given()
	for _, entry := range environ {
		variable, value, _ := strings.Cut(entry, "=")
		i := slices.Index(known, variable)
		if i < 0 || value == "" {
			continue
		}
		f := s.flags[i]
		if onCommandLine[f.Name] {
			s.warnOfReplacedDenial(f.Name, variable)
			continue
		}
		if err := f.Set(strings.TrimSpace(value)); err != nil {
			return fmt.Errorf("%s: %w", variable, err)
		}
		s.sources[f.Name] = variable
	}
	return nil
}

// checkUnknownVariables refuses a variable that looks like a typo, and warns of any other that nothing reads.
func (s *Settings) checkUnknownVariables(environ []string) error {
	known := s.variables()
	suffixes := make([]string, len(known))
	for i, variable := range known {
		suffixes[i] = strings.TrimPrefix(variable, envPrefix)
	}
	for _, entry := range environ {
		variable, value, _ := strings.Cut(entry, "=")
		match := meantForUs.FindStringSubmatch(variable)
		if match == nil || value == "" || slices.Contains(known, variable) || s.referenced[variable] {
			continue
		}
		hint := Suggest(match[1], suffixes, envPrefix)
		switch {
		case hint != "" && strings.HasPrefix(variable, envPrefix):
			return fmt.Errorf("unknown variable %s%s", variable, hint)
		case !ofKubernetes.MatchString(variable):
			s.warnf("the variable %s is no setting, so it has no effect%s", variable, hint)
		}
	}
	return nil
}

// lookup returns the value of a variable, or "".
func lookup(environ []string, variable string) string {
	for _, entry := range environ {
		value, found := strings.CutPrefix(entry, variable+"=")
		if found {
			return value
		}
	}
	return ""
}

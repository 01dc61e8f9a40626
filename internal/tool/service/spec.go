package service

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"
)

// A Spec is all that the service needs to repeat a command line.
type Spec struct {
	Program string   `json:"program"`
	Flags   []string `json:"flags"` // of serve, each as --NAME=VALUE
	// Variables are those that the proxy reads. A nil value is one that was not set, and must not be set at login either.
	Variables map[string]*string `json:"variables"`
	// WorkDir is where relative paths start. It is empty if there is none, so that the folder may be deleted.
	WorkDir string `json:"work_dir,omitempty"`
}

// These variables are no settings, but decide which roots the proxy trusts, where its CA is, and how it resolves names.
var (
	pathVariables  = []string{"HOME", "XDG_CONFIG_HOME", "SSL_CERT_FILE", "SSL_CERT_DIR", "HOSTALIASES"}
	otherVariables = []string{"GODEBUG", "RES_OPTIONS", "LOCALDOMAIN", "RESOLV_MULTI"}
)

// CaptureVariables returns the present values of the named variables, and of those that the proxy's libraries read.
func CaptureVariables(names []string) map[string]*string {
	variables := map[string]*string{}
	for _, name := range slices.Concat(pathVariables, otherVariables, names) {
		variables[name] = nil
		value, isSet := os.LookupEnv(name)
		if isSet {
			variables[name] = &value
		}
	}
	return variables
}

// LibraryPaths returns the paths in the variables that the proxy's libraries read.
func (s *Spec) LibraryPaths() []string {
	var paths []string
	for _, name := range pathVariables {
		value := s.Variables[name]
		if value != nil {
			paths = append(paths, filepath.SplitList(*value)...)
		}
	}
	return paths
}

// Validate refuses the text that JSON would change.
func (s *Spec) Validate() error {
	const notText = "%s is not valid UTF-8, so the service cannot store it"
	for _, path := range []string{s.Program, s.WorkDir} {
		if !utf8.ValidString(path) {
			return fmt.Errorf(notText, fmt.Sprintf("the path %q", path))
		}
	}
	for _, flag := range s.Flags {
		name, value, _ := strings.Cut(flag, "=")
		if !utf8.ValidString(value) {
			return fmt.Errorf(notText, "the value of "+name)
		}
	}
	for name, value := range s.Variables {
		if value != nil && !utf8.ValidString(*value) {
			return fmt.Errorf(notText, "the value of "+name)
		}
	}
	return nil
}

// Enter gives this process the folder and the variables of the installation. It removes the settings that only the
// login session has, since nobody has checked them, and returns their names.
func (s *Spec) Enter() (ignored []string, err error) {
	if s.WorkDir != "" {
		if err := os.Chdir(s.WorkDir); err != nil {
			return nil, fmt.Errorf("the service's relative paths start at a folder that it cannot enter: %w", err)
		}
	}
	variables := map[string]*string{}
	for _, entry := range os.Environ() {
		name, _, _ := strings.Cut(entry, "=")
		if strings.HasPrefix(name, "SVCBPROXY_") && s.Variables[name] == nil {
			variables[name] = nil
			ignored = append(ignored, name)
		}
	}
	maps.Copy(variables, s.Variables)
	for name, value := range variables {
		if value == nil {
			err = errors.Join(err, os.Unsetenv(name))
		} else {
			err = errors.Join(err, os.Setenv(name, *value))
		}
	}
	return ignored, err
}

// builtByGoRun matches the paths where "go run" leaves a program: a temporary folder, and the build cache.
var builtByGoRun = regexp.MustCompile(`/go-build\d+/b\d+/|/[0-9a-f]{2}/[0-9a-f]{64}-d/`)

// Program returns a lasting path of the running program.
func Program() (string, error) {
	executable, err := os.Executable()
	if err != nil {
		return "", err
	}
	return lastingPath(executable, os.Args[0])
}

// lastingPath prefers the name by which the program was called. With Homebrew and Nix that is a link, which outlives
// the version that it points to.
func lastingPath(executable, calledAs string) (string, error) {
	if builtByGoRun.MatchString(filepath.ToSlash(executable)) {
		return "", errors.New(`"go run" built this program in a folder that Go cleans up; use "go install", and run the installed program`)
	}
	link, err := exec.LookPath(calledAs)
	if err == nil {
		link, err = filepath.Abs(link)
	}
	if err == nil && isSameFile(link, executable) {
		return link, nil
	}
	return executable, nil
}

func isSameFile(a, b string) bool {
	infoA, errA := os.Stat(a)
	infoB, errB := os.Stat(b)
	return errA == nil && errB == nil && os.SameFile(infoA, infoB)
}

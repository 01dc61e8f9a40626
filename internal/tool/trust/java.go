package trust

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

var javaHomeSetting = regexp.MustCompile(`(?m)^\s*java\.home = (.*?)\r?$`)

// javaHomes returns the installations that the user runs: by JAVA_HOME, by PATH, and by SDKMAN, which sudo hides from both.
func (m *Machine) javaHomes(ctx context.Context) []string {
	homes := []string{os.Getenv("JAVA_HOME")}
	// The program on PATH may be a version manager's script, or the stub of macOS, so it is asked.
	settings, _ := m.run(ctx, "java", "-XshowSettings:properties", "-version")
	match := javaHomeSetting.FindStringSubmatch(settings)
	if match != nil {
		homes = append(homes, match[1])
	}
	return append(homes, m.inHome(".sdkman/candidates/java/current"))
}

func (m *Machine) javaStores(ctx context.Context) ([]Store, error) {
	keytool := "keytool"
	if m.os == "windows" {
		keytool += ".exe"
	}
	var stores []Store
	for _, home := range m.javaHomes(ctx) {
		if !filepath.IsAbs(home) {
			continue
		}
		for _, place := range []string{"lib/security/cacerts", "jre/lib/security/cacerts"} {
			file, err := filepath.EvalSymlinks(filepath.Join(home, place))
			if err == nil {
				stores = appendOnce(stores, Store{Kind: Java, Path: file, Keytool: filepath.Join(home, "bin", keytool)})
			}
		}
	}
	if len(stores) == 0 {
		return nil, notInstalled
	}
	return stores, nil
}

// isFedBySystem reports whether the system's own tools keep a cacerts file in step with the system's store.
func (m *Machine) isFedBySystem(cacerts string) bool {
	generated := []string{"etc/ssl/certs", "etc/pki/ca-trust/extracted", "etc/ca-certificates/extracted", "var/lib/ca-certificates"}
	for _, folder := range generated {
		if strings.HasPrefix(cacerts, m.inRoot(folder)+string(filepath.Separator)) {
			return true
		}
	}
	return false
}

// A keyStore is a cacerts file of Java.
type keyStore struct {
	machine       *Machine
	file, keytool string
}

// command returns a keytool command. Every Java ships cacerts with this password, or with none.
func (k keyStore) command(args ...string) []string {
	keytool := k.keytool
	if !exists(keytool) {
		keytool = "keytool" // that Java has gone since ca install, and left its store
	}
	return append([]string{keytool, "-J-Duser.language=en", "-keystore", k.file, "-storepass", "changeit"}, args...)
}

// aliases returns the names under which the store has the CA.
func (k keyStore) aliases(ctx context.Context, ca *anchor) ([]string, error) {
	if !exists(k.file) {
		return nil, nil
	}
	listing, err := k.machine.run(ctx, k.command("-list", "-rfc")...)
	if err != nil {
		return nil, fmt.Errorf("%w. If the store has a password of its own, import the output of svcbproxy ca with keytool", err)
	}
	var aliases []string
	for _, entry := range strings.Split(listing, "Alias name: ")[1:] {
		alias, rest, _ := strings.Cut(entry, "\n")
		if ca.isIn(rest) {
			aliases = append(aliases, strings.TrimSpace(alias))
		}
	}
	return aliases, nil
}

func (k keyStore) standing(ctx context.Context, ca *anchor) (standing, error) {
	aliases, err := k.aliases(ctx, ca)
	if len(aliases) == 0 {
		return absent, err
	}
	return trusted, nil
}

func (keyStore) needs() []string { return nil }

func (k keyStore) hasOwnEntry(ctx context.Context, ca *anchor) (bool, error) {
	aliases, err := k.aliases(ctx, ca)
	return slices.Contains(aliases, ca.name), err
}

func (k keyStore) add(ctx context.Context, ca *anchor) error {
	isThere, err := k.hasOwnEntry(ctx, ca)
	if err != nil || isThere { // keytool refuses to add it twice
		return err
	}
	return k.change(ctx, "-importcert", "-noprompt", "-alias", ca.name, "-file", ca.file)
}

func (k keyStore) remove(ctx context.Context, ca *anchor) error {
	isThere, err := k.hasOwnEntry(ctx, ca)
	if err != nil || !isThere {
		return err
	}
	return k.change(ctx, "-delete", "-alias", ca.name)
}

// change needs root only for a Java that was installed for the whole machine.
func (k keyStore) change(ctx context.Context, args ...string) error {
	file, err := os.OpenFile(k.file, os.O_WRONLY, 0)
	switch {
	case err == nil:
		file.Close()
		_, err = k.machine.run(ctx, k.command(args...)...)
		return err
	case !errors.Is(err, fs.ErrPermission):
		return err
	case k.machine.os == "windows":
		return errors.New("only an administrator may change it. Run this again, with --store java, in an administrator's terminal")
	}
	command := k.command(args...)
	command[0], err = keytoolForRoot(command[0])
	if err != nil {
		return fmt.Errorf("you may not write to it, and %w. Make the store writable, or change it yourself with keytool", err)
	}
	return k.machine.runAsRoot(ctx, command...)
}

// keytoolForRoot returns the real path of a keytool, unless the user could have put another program there. Its name comes
// from the record or the environment, and whatever can write those must not get root's rights that way.
func keytoolForRoot(keytool string) (string, error) {
	path, err := exec.LookPath(keytool)
	if err != nil {
		return "", err
	}
	path, err = filepath.EvalSymlinks(path)
	if err != nil {
		return "", err
	}
	if !filepath.IsAbs(path) || filepath.Base(path) != "keytool" {
		return "", fmt.Errorf("%s is not the keytool of a Java", path)
	}
	for part := path; part != filepath.Dir(part); part = filepath.Dir(part) {
		if isOwnedBy(part, os.Geteuid()) {
			return "", fmt.Errorf("%s is not run as root, since %s is yours", path, part)
		}
	}
	return path, nil
}

package trust

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha1"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// A layout is where a family of Linux systems takes local roots, and the command that rebuilds its bundles from them.
type layout struct {
	folder  string
	refresh []string
}

// layouts has Debian's last, since people who follow a guide for Debian make its folder on other systems too.
var layouts = []layout{
	{"etc/pki/ca-trust/source/anchors", []string{"update-ca-trust", "extract"}},          // Red Hat
	{"etc/ca-certificates/trust-source/anchors", []string{"update-ca-trust", "extract"}}, // Arch
	{"etc/pki/trust/anchors", []string{"update-ca-certificates"}},                        // SUSE
	{debianFolder, []string{"update-ca-certificates"}},
}

const (
	debianFolder   = "usr/local/share/ca-certificates"
	debianList     = "etc/ca-certificates.conf"
	systemKeychain = "/Library/Keychains/System.keychain"
	windowsRoots   = `CurrentUser\Root`
)

func (m *Machine) systemStores() ([]Store, error) {
	switch m.os {
	case "darwin":
		return []Store{{Kind: System, Path: systemKeychain}}, nil
	case "windows":
		return []Store{{Kind: System, Path: windowsRoots}}, nil
	}
	for _, layout := range layouts {
		_, hasTool := m.findProgram(layout.refresh[0])
		if hasTool && exists(m.inRoot(layout.folder)) {
			return []Store{{Kind: System, Path: m.inRoot(layout.folder)}}, nil
		}
	}
	return nil, errors.New("found no store in the layout of Debian, Red Hat, Arch or SUSE. Install the package ca-certificates, " +
		"or add the output of svcbproxy ca in this system's own way")
}

func (m *Machine) systemDriver(path string) (driver, error) {
	switch path {
	case systemKeychain:
		return keychain{m}, nil
	case windowsRoots:
		return windowsStore{m}, nil
	}
	for _, layout := range layouts {
		if path == m.inRoot(layout.folder) {
			return anchorFolder{m, layout}, nil
		}
	}
	return nil, errors.New("this version of svcbproxy knows no such system store")
}

// An anchorFolder is the system store of Linux.
type anchorFolder struct {
	machine *Machine
	layout
}

func (f anchorFolder) file(ca *anchor) string {
	return filepath.Join(f.machine.inRoot(f.folder), ca.name+".crt")
}

func (f anchorFolder) standing(_ context.Context, ca *anchor) (standing, error) {
	if exists(f.file(ca)) {
		return trusted, nil
	}
	return absent, nil
}

func (f anchorFolder) hasOwnEntry(_ context.Context, ca *anchor) (bool, error) {
	return exists(f.file(ca)), nil
}

func (anchorFolder) needs() []string { return nil }

func (f anchorFolder) add(ctx context.Context, ca *anchor) error {
	if err := f.machine.runAsRoot(ctx, "install", "-m", "644", ca.file, f.file(ca)); err != nil {
		return err
	}
	return f.rebuild(ctx)
}

func (f anchorFolder) remove(ctx context.Context, ca *anchor) error {
	if err := f.machine.runAsRoot(ctx, "rm", "-f", f.file(ca)); err != nil {
		return err
	}
	list, err := os.ReadFile(f.machine.inRoot(debianList))
	if f.folder != debianFolder || err != nil {
		return f.rebuild(ctx)
	}
	// Debian's tool does not notice that a local file has gone: its links would stay, and so would the copy that a hook
	// gave to Java. It does take out a certificate that its list deselects, so it gets a copy of the list that does.
	withoutCA := filepath.Join(ca.scratch, "ca-certificates.conf")
	if err := os.WriteFile(withoutCA, fmt.Appendf(list, "\n!%s.crt\n", ca.name), 0o600); err != nil {
		return err
	}
	return f.rebuild(ctx, "--certsconf", withoutCA)
}

func (f anchorFolder) rebuild(ctx context.Context, options ...string) error {
	tool, found := f.machine.findProgram(f.refresh[0])
	if !found {
		return fmt.Errorf("%s is missing. Install the package ca-certificates, and run this again", f.refresh[0])
	}
	return f.machine.runAsRoot(ctx, slices.Concat([]string{tool}, f.refresh[1:], options)...)
}

// thumbprint is how macOS and Windows name a certificate.
func (a *anchor) thumbprint() string { return fmt.Sprintf("%X", sha1.Sum(a.Raw)) }

// A keychain is the system store of macOS.
type keychain struct{ machine *Machine }

func (k keychain) standing(ctx context.Context, ca *anchor) (standing, error) {
	listing, err := k.machine.run(ctx, "security", "find-certificate", "-a", "-Z", systemKeychain)
	if err != nil || !strings.Contains(listing, ca.thumbprint()) {
		return absent, err
	}
	verifies, err := k.machine.answersYes(ctx, "security", "verify-cert", "-c", ca.file, "-l", "-L")
	if !verifies {
		return untrusted, err
	}
	return trusted, nil
}

func (keychain) hasOwnEntry(context.Context, *anchor) (bool, error) { return false, nil }

func (keychain) needs() []string { return nil }

func (k keychain) add(ctx context.Context, ca *anchor) error {
	result := "trustRoot"
	if !bytes.Equal(ca.RawIssuer, ca.RawSubject) {
		result = "trustAsRoot"
	}
	return k.machine.runAsRoot(ctx, "security", "add-trusted-cert", "-d", "-r", result, "-k", systemKeychain, ca.file)
}

func (k keychain) remove(ctx context.Context, ca *anchor) error {
	before, err := k.standing(ctx, ca)
	if err != nil || before == absent {
		return err
	}
	if before == trusted {
		if err := k.machine.runAsRoot(ctx, "security", "remove-trusted-cert", "-d", ca.file); err != nil {
			return err
		}
	}
	return k.machine.runAsRoot(ctx, "security", "delete-certificate", "-Z", ca.thumbprint(), systemKeychain)
}

// A windowsStore is the user's own roots on Windows. They need no administrator: Windows asks the user to confirm.
type windowsStore struct{ machine *Machine }

// certutil returns a command of the Windows tool. PATH may have NSS's, which has the same name.
func (windowsStore) certutil(args ...string) []string {
	tool := filepath.Join(cmp.Or(os.Getenv("SystemRoot"), `C:\Windows`), "System32", "certutil.exe")
	return append([]string{tool, "-user"}, args...)
}

func (w windowsStore) standing(ctx context.Context, ca *anchor) (standing, error) {
	listed, err := w.machine.answersYes(ctx, w.certutil("-store", "Root", ca.thumbprint())...)
	if !listed {
		return absent, err
	}
	return trusted, nil
}

func (windowsStore) hasOwnEntry(context.Context, *anchor) (bool, error) { return false, nil }

func (windowsStore) needs() []string { return nil }

func (w windowsStore) add(ctx context.Context, ca *anchor) error {
	_, err := w.machine.run(ctx, w.certutil("-addstore", "Root", ca.file)...)
	return err
}

func (w windowsStore) remove(ctx context.Context, ca *anchor) error {
	before, err := w.standing(ctx, ca)
	if err != nil || before == absent {
		return err
	}
	_, err = w.machine.run(ctx, w.certutil("-delstore", "Root", ca.thumbprint())...)
	return err
}

// RootBundle returns the PEM file that has the system's roots, or nothing if it keeps none.
func RootBundle() string {
	bundles := []string{
		"/etc/ssl/certs/ca-certificates.crt", // Debian, Arch
		"/etc/pki/tls/certs/ca-bundle.crt",   // Red Hat
		"/etc/ssl/ca-bundle.pem",             // SUSE
		"/etc/ssl/cert.pem",                  // macOS, Alpine
	}
	for _, bundle := range bundles {
		if exists(bundle) {
			return bundle
		}
	}
	return ""
}

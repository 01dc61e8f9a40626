package trust

import (
	"bytes"
	"context"
	"encoding/pem"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

const certDatabase = "cert9.db"

var errNoCertutil = errors.New("certutil is missing. Install the package libnss3-tools (Debian, Ubuntu), nss-tools (Fedora), " +
	"nss (Arch) or mozilla-nss-tools (SUSE), and run this again")

// An nssDatabase is the store of a Firefox profile, or of Chromium and its relatives on Linux.
type nssDatabase struct {
	machine      *Machine
	dir          string
	isNewProfile bool
}

func (d nssDatabase) certutil(ctx context.Context, args ...string) (string, error) {
	tool, found := d.machine.findProgram("certutil")
	if !found {
		return "", errNoCertutil
	}
	return d.machine.run(ctx, append([]string{tool, "-d", "sql:" + d.dir}, args...)...)
}

func (d nssDatabase) exists() bool { return exists(filepath.Join(d.dir, certDatabase)) }

// An nssEntry is a line of "certutil -L".
type nssEntry struct {
	nickname string
	tlsTrust string // letters, of which C makes it a root for servers
}

var nssLine = regexp.MustCompile(`(?m)^(\S.*?) +([a-zA-Z]*),[a-zA-Z]*,[a-zA-Z]* *$`)

func parseNSSListing(listing string) []nssEntry {
	var entries []nssEntry
	for _, match := range nssLine.FindAllStringSubmatch(listing, -1) {
		entries = append(entries, nssEntry{match[1], match[2]})
	}
	return entries
}

// find returns the entry that holds the CA under any nickname, or nil.
func (d nssDatabase) find(ctx context.Context, ca *anchor) (*nssEntry, error) {
	if !d.exists() {
		return nil, nil
	}
	listing, err := d.certutil(ctx, "-L")
	if err != nil {
		return nil, err
	}
	entries := parseNSSListing(listing)
	// Our nickname comes first, since a look-up by another also gives our certificate if the two have the same subject.
	own := slices.IndexFunc(entries, func(entry nssEntry) bool { return entry.nickname == ca.name })
	if own >= 0 {
		return &entries[own], nil
	}
	for _, entry := range entries {
		// certutil cannot look up every nickname that it lists, and someone else's odd entry must not stop the work.
		text, _ := d.certutil(ctx, "-L", "-a", "-n", entry.nickname)
		if ca.isIn(text) {
			return &entry, nil
		}
	}
	return nil, ctx.Err()
}

// isIn reports whether one of the PEM blocks in a text is the certificate.
func (a *anchor) isIn(text string) bool {
	for block, rest := pem.Decode([]byte(text)); block != nil; block, rest = pem.Decode(rest) {
		if bytes.Equal(block.Bytes, a.Raw) {
			return true
		}
	}
	return false
}

func (d nssDatabase) standing(ctx context.Context, ca *anchor) (standing, error) {
	entry, err := d.find(ctx, ca)
	switch {
	case entry == nil:
		return absent, err
	case strings.Contains(entry.tlsTrust, "C"):
		return trusted, nil
	}
	return untrusted, nil
}

func (d nssDatabase) hasOwnEntry(ctx context.Context, ca *anchor) (bool, error) {
	entry, err := d.find(ctx, ca)
	return entry != nil && entry.nickname == ca.name, err
}

func (d nssDatabase) needs() []string {
	if d.exists() {
		return nil
	}
	var paths []string
	for dir := d.dir; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		paths = append([]string{dir}, paths...)
	}
	for _, name := range []string{certDatabase, "key4.db", "pkcs11.txt"} {
		paths = append(paths, filepath.Join(d.dir, name))
	}
	for path := range d.profileFiles() {
		paths = append(paths, path)
	}
	return paths
}

// profileFiles returns the contents of the files that make the folder a new Firefox profile, if it is to be one.
func (d nssDatabase) profileFiles() map[string]string {
	if !d.isNewProfile {
		return nil
	}
	return defaultProfileFiles(d.dir)
}

func (d nssDatabase) add(ctx context.Context, ca *anchor) error {
	if !d.exists() {
		if err := d.create(ctx); err != nil {
			return err
		}
	}
	_, err := d.certutil(ctx, "-A", "-n", ca.name, "-t", "C,,", "-i", ca.file)
	if err != nil && isAboutPassword(err) {
		return fmt.Errorf("it has a primary password: run this in a terminal, and type that when certutil asks (%w)", err)
	}
	return err
}

func isAboutPassword(err error) bool {
	said := strings.ToLower(err.Error())
	return strings.Contains(said, "password") || strings.Contains(said, "not_logged_in")
}

func (d nssDatabase) create(ctx context.Context) error {
	if err := os.MkdirAll(d.dir, 0o700); err != nil {
		return err
	}
	// -N would reset the password of a key database that is there. -A makes the certificates' database beside it.
	if !exists(filepath.Join(d.dir, "key4.db")) {
		if _, err := d.certutil(ctx, "-N", "--empty-password"); err != nil {
			return err
		}
	}
	for path, content := range d.profileFiles() {
		if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
			return err
		}
	}
	return nil
}

func (d nssDatabase) remove(ctx context.Context, ca *anchor) error {
	isThere, err := d.hasOwnEntry(ctx, ca)
	if !isThere {
		return err
	}
	_, err = d.certutil(ctx, "-D", "-n", ca.name)
	return err
}

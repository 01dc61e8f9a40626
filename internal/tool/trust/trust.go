// Package trust puts a CA into the trust stores of a machine and of its user, and takes it out again.
//
// Each change is noted in a record before it is made, and only what the record names is ever undone. An entry that has
// our name for the CA is put back into a record that was lost.
package trust

import (
	"context"
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/svcbproxy/svcbproxy/internal/base/certauth"
)

// A Kind is a family of trust stores.
type Kind string

// The kinds of store.
const (
	System   Kind = "system"
	Firefox  Kind = "firefox"
	Chromium Kind = "chromium"
	Java     Kind = "java"
)

// Kinds has every kind, in the order of installation. Java comes after the system, whose store often feeds Java's.
var Kinds = []Kind{System, Firefox, Chromium, Java}

// A Store is one place that holds trusted roots.
type Store struct {
	Kind    Kind   `json:"kind"`
	Path    string `json:"path"`              // a folder of anchors, a keychain, an NSS folder or a cacerts file
	Keytool string `json:"keytool,omitempty"` // for Java

	isNewProfile bool // Firefox has no profile yet, so this one has to become its default
}

// An Outcome is what happened to a store.
type Outcome string

// The outcomes.
const (
	Added   Outcome = "added"
	Present Outcome = "present"
	Removed Outcome = "removed"
	Skipped Outcome = "skipped"
	Failed  Outcome = "FAILED"
)

// A Result is the outcome for one store.
type Result struct {
	Store
	Outcome Outcome
	Detail  string // for a failure, its cause and the remedy
}

func failure(store Store, err error) Result { return Result{store, Failed, err.Error()} }

// A standing is what a store thinks of a certificate.
type standing int

const (
	absent    standing = iota
	untrusted          // listed, but not as a root for TLS servers
	trusted
)

// A driver works one store with its own tools.
type driver interface {
	standing(ctx context.Context, ca *anchor) (standing, error)
	// hasOwnEntry reports whether the CA is there under the name that add gives it. Some stores have no such names.
	hasOwnEntry(ctx context.Context, ca *anchor) (bool, error)
	// needs returns the folders and files that add would make if they were missing, each folder before its contents.
	needs() []string
	add(ctx context.Context, ca *anchor) error
	// remove takes out what add put in. It succeeds if that has gone already.
	remove(ctx context.Context, ca *anchor) error
}

func (m *Machine) driver(store Store) (driver, error) {
	switch store.Kind {
	case System:
		return m.systemDriver(store.Path)
	case Firefox, Chromium:
		return nssDatabase{m, store.Path, store.isNewProfile}, nil
	case Java:
		return keyStore{m, store.Path, store.Keytool}, nil
	}
	return nil, fmt.Errorf("this version of svcbproxy knows no store of the kind %q", store.Kind)
}

// stores finds the stores of a kind. If there is none, a skip or an error says why.
func (m *Machine) stores(ctx context.Context, kind Kind) ([]Store, error) {
	switch {
	case kind == System:
		return m.systemStores()
	case kind == Java:
		return m.javaStores(ctx)
	case m.os == "darwin" || m.os == "windows":
		return nil, skip("it uses the system's store")
	case kind == Firefox:
		return m.firefoxStores()
	}
	return m.chromiumStores()
}

// A skip is the reason why there is nothing to do for a kind of store.
type skip string

func (s skip) Error() string { return string(s) }

const notInstalled skip = "not installed"

// An anchor is the certificate to trust, in the forms that the stores' tools need.
type anchor struct {
	*x509.Certificate
	name    string // its file name, nickname or alias in a store, which no other CA has
	scratch string // a temporary folder
	file    string // the certificate alone, in scratch
}

func newAnchor(cert *x509.Certificate) (*anchor, error) {
	scratch, err := os.MkdirTemp("", "svcbproxy-ca")
	if err != nil {
		return nil, err
	}
	fingerprint := sha256.Sum256(cert.Raw)
	ca := &anchor{cert, fmt.Sprintf("svcbproxy-%x", fingerprint[:8]), scratch, filepath.Join(scratch, "ca.crt")}
	if err := os.WriteFile(ca.file, certauth.CertificatePEM(cert), 0o600); err != nil {
		ca.discard()
		return nil, err
	}
	return ca, nil
}

func (a *anchor) discard() { _ = os.RemoveAll(a.scratch) }

// Install makes the stores of the kinds trust cert, which was read from caFile. A store that fails does not stop the
// others: its result says why. An error means that the work had to stop.
func (m *Machine) Install(ctx context.Context, record *Record, caFile string, cert *x509.Certificate, kinds []Kind) error {
	ca, err := newAnchor(cert)
	if err != nil {
		return err
	}
	defer ca.discard()
	for _, kind := range Kinds {
		if !slices.Contains(kinds, kind) {
			continue
		}
		stores, err := m.stores(ctx, kind)
		if ctx.Err() != nil {
			return ctx.Err()
		}
		reason, isSkip := errors.AsType[skip](err)
		if isSkip {
			m.Report(Result{Store{Kind: kind}, Skipped, string(reason)})
		} else if err != nil {
			m.Report(failure(Store{Kind: kind}, err))
		}
		for _, store := range stores {
			m.Report(m.install(ctx, record, &Change{Store: store, CAFile: caFile, Certificate: cert.Raw}, ca))
			if err := errors.Join(ctx.Err(), record.save()); err != nil {
				return err
			}
		}
	}
	return nil
}

func (m *Machine) install(ctx context.Context, record *Record, change *Change, ca *anchor) Result {
	store := change.Store
	driver, err := m.driver(store)
	if err != nil {
		return failure(store, err)
	}
	before, err := driver.standing(ctx, ca)
	if err != nil {
		return failure(store, err)
	}
	if before == trusted {
		m.recall(ctx, record, change, ca)
	}
	earlier := record.find(change)
	if earlier != nil {
		earlier.CAFile = change.CAFile // the CA may have moved
	}
	switch {
	case earlier == nil && before == trusted:
		return Result{store, Present, m.whyPresent(store)}
	case earlier == nil && before == untrusted:
		return failure(store, errors.New("someone has listed the CA there without trusting it for websites: trust or delete that entry"))
	case earlier == nil:
		record.Changes = append(record.Changes, change)
	case earlier.Done && before == trusted:
		return Result{store, Present, "from an earlier ca install"}
	default:
		change = earlier
	}

	change.Done = false
	change.Made.expect(driver.needs())
	if err := record.save(); err != nil {
		record.drop(change)
		return failure(store, err)
	}
	addErr := driver.add(ctx, ca)
	change.Made.seal()
	if addErr == nil {
		change.Done = true
		return Result{store, Added, describeMade(change)}
	}
	// A change that got halfway stays in the record, for another install to finish or for uninstall to undo.
	after, err := driver.standing(ctx, ca)
	if err == nil && after == absent && change.Made.remove() == nil {
		record.drop(change)
	}
	return failure(store, addErr)
}

// Recall adds to the record the changes for cert that it has lost, as far as the stores can be read and show them.
func (m *Machine) Recall(ctx context.Context, record *Record, caFile string, cert *x509.Certificate, kinds []Kind) error {
	ca, err := newAnchor(cert)
	if err != nil {
		return err
	}
	defer ca.discard()
	for _, kind := range Kinds {
		if !slices.Contains(kinds, kind) {
			continue
		}
		stores, _ := m.stores(ctx, kind)
		for _, store := range stores {
			m.recall(ctx, record, &Change{Store: store, CAFile: caFile, Certificate: cert.Raw}, ca)
		}
	}
	return ctx.Err()
}

func (m *Machine) recall(ctx context.Context, record *Record, change *Change, ca *anchor) {
	driver, err := m.driver(change.Store)
	if err != nil || record.find(change) != nil {
		return
	}
	change.Done, _ = driver.hasOwnEntry(ctx, ca)
	if change.Done {
		record.Changes = append(record.Changes, change)
	}
}

func (m *Machine) whyPresent(store Store) string {
	if store.Kind == Java && m.isFedBySystem(store.Path) {
		return "it follows the system's store"
	}
	return "put there by other means, so ca uninstall will leave it"
}

func describeMade(change *Change) string {
	switch {
	case change.isNewProfile:
		return "a new profile, which Firefox takes when it first starts"
	case len(change.Made) > 0:
		return "a new database"
	}
	return ""
}

// Uninstall undoes the recorded changes that are chosen, newest first. One that fails stays in the record.
func (m *Machine) Uninstall(ctx context.Context, record *Record, chosen func(*Change) bool) error {
	for _, change := range slices.Backward(slices.Clone(record.Changes)) {
		if !chosen(change) {
			continue
		}
		detail, err := m.undo(ctx, change)
		if err != nil {
			m.Report(failure(change.Store, err))
		} else {
			record.drop(change)
			m.Report(Result{change.Store, Removed, detail})
		}
		if err := errors.Join(ctx.Err(), record.save()); err != nil {
			return err
		}
	}
	return nil
}

func (m *Machine) undo(ctx context.Context, change *Change) (detail string, err error) {
	if change.Made.isUnused(change.Path) {
		return "with the files that ca install made", change.Made.remove()
	}
	cert, err := x509.ParseCertificate(change.Certificate)
	if err != nil {
		return "", fmt.Errorf("the record of this change is damaged: %w", err)
	}
	driver, err := m.driver(change.Store)
	if err != nil {
		return "", err
	}
	ca, err := newAnchor(cert)
	if err != nil {
		return "", err
	}
	defer ca.discard()
	change.Done = false
	if err := driver.remove(ctx, ca); err != nil {
		return "", err
	}
	after, err := driver.standing(ctx, ca)
	switch {
	case err != nil:
		return "", err
	case after == trusted:
		return "a copy of the CA that was put there by other means stays", nil
	case len(change.Made) > 0 && exists(change.Path):
		return "the database has been used since ca install made it, so it stays", nil
	}
	return "", nil
}

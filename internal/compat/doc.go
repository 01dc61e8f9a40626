// Package compat holds the tests that fail when a promise of a release breaks. Additions pass.
//
// The tests see only what a user sees: the public packages and the built binary. They import no internal package
// except the lab, so code can move without touching them. If one fails, mend the product and leave the pin alone.
//
// Every endpoint that a fixture can dial belongs to the test. A host with an HTTPS record gets no address of its own,
// because that is a fallback to port 443. (Records for "resolve" and "policy test" may have one: neither dials.)
//
// Each release has a folder in testdata, which never changes afterwards:
//
//	listings/  the exported API, JSON keys and metrics, one promise a line; every line must still hold
//	files/     a configuration, an interception CA and a zone fragment, as that release stores them
//
// Commands, flags, variables, spellings, exit codes and admin routes are tables in the test files.
//
// # Pinning a later release
//
// At the commit that is released:
//
//  1. Add its new public packages, commands, flags and routes to the tables.
//  2. Extend the site and the traffic in site_test.go until every new JSON key and metric appears.
//  3. Run "go test ./internal/compat -record NAME", which writes testdata/NAME/listings. Compare them with the
//     previous release's: only what the tests saw is pinned.
//  4. If a stored format has changed or gained a key, make testdata/NAME/files with the released binary, as
//     testdata/README.md describes. The tests open the files of every release that has them.
package compat

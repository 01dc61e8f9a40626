//go:build unix

package trust

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/base/certauth"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// A fixture is a machine in a temporary folder, whose only programs are scripts. The real tools are tested in interop.
type fixture struct {
	*Machine
	t       *testing.T
	cert    *x509.Certificate
	results []string
}

func newFixture(t *testing.T, goos string) *fixture {
	authority, err := certauth.New("a CA")
	labtest.Check(t, err)
	root := t.TempDir()
	f := &fixture{Machine: &Machine{os: goos, root: root, home: filepath.Join(root, "home")}, t: t, cert: authority.Certificate}
	f.OnElevate = func([]string) {}
	f.Report = func(r Result) {
		f.results = append(f.results, strings.TrimSpace(fmt.Sprintln(r.Outcome, strings.TrimPrefix(r.Path, root), r.Detail)))
	}
	f.program("sudo", `exec "$@"`)
	for _, name := range []string{"install", "rm"} {
		path, err := exec.LookPath(name)
		labtest.Check(t, err)
		labtest.Check(t, os.Symlink(path, f.inRoot("bin/"+name)))
	}
	t.Setenv("PATH", f.inRoot("bin"))
	t.Setenv("ROOT", root)
	for _, name := range []string{"JAVA_HOME", "XDG_CONFIG_HOME", "XDG_DATA_HOME"} {
		t.Setenv(name, "")
	}
	return f
}

func (f *fixture) write(path, content string) {
	labtest.Check(f.t, os.MkdirAll(filepath.Dir(f.inRoot(path)), 0o755))
	labtest.Check(f.t, os.WriteFile(f.inRoot(path), []byte(content), 0o755))
}

// program makes a script, which notes each call in a log.
func (f *fixture) program(name, script string) {
	f.write("bin/"+name, "#!/bin/sh\necho \"${0##*/} $*\" >>\"$ROOT/log\"\n"+script+"\n")
}

// calls returns the log, and empties it.
func (f *fixture) calls() string {
	log, _ := os.ReadFile(f.inRoot("log"))
	f.write("log", "")
	return strings.ReplaceAll(string(log), f.root, "")
}

func (f *fixture) record() *Record {
	record, err := readRecord(f.inRoot("trust.json"))
	labtest.Check(f.t, err)
	return record
}

func (f *fixture) install(kinds ...Kind) string {
	f.results = nil
	labtest.Check(f.t, f.Install(f.t.Context(), f.record(), "ca.pem", f.cert, kinds))
	return strings.Join(f.results, "\n")
}

func (f *fixture) uninstall() string {
	f.results = nil
	labtest.Check(f.t, f.Uninstall(f.t.Context(), f.record(), func(*Change) bool { return true }))
	return strings.Join(f.results, "\n")
}

func (f *fixture) filesIn(folder string) int {
	entries, err := os.ReadDir(f.inRoot(folder))
	labtest.Check(f.t, err)
	return len(entries)
}

func TestEachLinuxLayout(t *testing.T) {
	for folder, refresh := range map[string]string{
		"/etc/pki/ca-trust/source/anchors":          "update-ca-trust extract",
		"/etc/ca-certificates/trust-source/anchors": "update-ca-trust extract",
		"/etc/pki/trust/anchors":                    "update-ca-certificates",
		"/usr/local/share/ca-certificates":          "update-ca-certificates",
	} {
		t.Run(folder, func(t *testing.T) {
			f := newFixture(t, "linux")
			f.write(folder+"/company.crt", "")
			f.write(debianFolder+"/company.crt", "")
			f.program(strings.Fields(refresh)[0], "")

			labtest.Equal(t, "install", f.install(System), "added "+folder)
			labtest.Contains(t, f.calls(), "sudo install -m 644", "sudo /bin/"+refresh)
			labtest.Equal(t, "files", f.filesIn(folder), 2)
			labtest.Contains(t, f.install(System), "present")
			labtest.Equal(t, "calls the second time", f.calls(), "")

			labtest.Equal(t, "uninstall", f.uninstall(), "removed "+folder)
			labtest.Contains(t, f.calls(), "sudo /bin/"+refresh)
			labtest.Equal(t, "files", f.filesIn(folder), 1)
			labtest.Equal(t, "the second uninstall", f.uninstall(), "")
		})
	}
}

func TestHalfAChangeIsFinishedOrUndone(t *testing.T) {
	f := newFixture(t, "linux")
	f.write(debianFolder+"/company.crt", "")
	f.program("update-ca-certificates", "echo disk full; exit 1")
	labtest.Contains(t, f.install(System, Java), "FAILED", "disk full", "skipped  not installed")
	f.program("update-ca-certificates", "")
	labtest.Contains(t, f.install(System), "added")

	f.program("update-ca-certificates", "exit 1")
	labtest.Contains(t, f.uninstall(), "FAILED")
	f.program("update-ca-certificates", "")
	labtest.Contains(t, f.uninstall(), "removed")
	labtest.Equal(t, "the record is there", exists(f.inRoot("trust.json")), false)
}

func TestRefusalBySudoLeavesNothingToUndo(t *testing.T) {
	f := newFixture(t, "linux")
	f.write(debianFolder+"/company.crt", "")
	f.program("update-ca-certificates", "")
	f.program("sudo", "echo sudo: a password is required; exit 1")
	labtest.Contains(t, f.install(System), "FAILED", "in a terminal", "a password is required")
	labtest.Check(t, os.Remove(f.inRoot("bin/sudo")))
	labtest.Contains(t, f.install(System), "FAILED", "there is no sudo")
	labtest.Equal(t, "uninstall", f.uninstall(), "")
}

func TestInterruptedToolCleansUp(t *testing.T) {
	f := newFixture(t, "linux")
	f.write(debianFolder+"/company.crt", "")
	f.program("update-ca-certificates", `trap ': >"$ROOT/clean"; exit 1' TERM; : >"$ROOT/started"; while :; do :; done`)
	ctx, interrupt := context.WithCancel(t.Context())
	ended := make(chan error, 1)
	record := f.record()
	go func() { ended <- f.Install(ctx, record, "ca.pem", f.cert, Kinds) }()
	labtest.Eventually(t, "the tool's start", func() bool { return exists(f.inRoot("started")) })
	interrupt()
	labtest.Equal(t, "it was interrupted", errors.Is(<-ended, context.Canceled), true)
	labtest.Equal(t, "the tool has cleaned up", exists(f.inRoot("clean")), true)

	f.program("update-ca-certificates", "")
	labtest.Equal(t, "uninstall", f.uninstall(), "removed /"+debianFolder)
}

func TestInstallMendsALostRecord(t *testing.T) {
	f := newFixture(t, "linux")
	f.write(debianFolder+"/company.crt", "")
	f.program("update-ca-certificates", "")
	f.install(System)
	labtest.Check(t, os.Remove(f.inRoot("trust.json")))
	labtest.Contains(t, f.install(System), "present", "from an earlier ca install")
	labtest.Equal(t, "uninstall", f.uninstall(), "removed /"+debianFolder)
	labtest.Equal(t, "files", f.filesIn(debianFolder), 1)
}

func TestKeychain(t *testing.T) {
	f := newFixture(t, "darwin")
	thumbprint := (&anchor{Certificate: f.cert}).thumbprint()
	f.program("security", `case $1 in
		find-certificate) [ ! -e "$ROOT/listed" ] || echo "SHA-1 hash: `+thumbprint+`" ;;
		verify-cert) [ -e "$ROOT/trusted" ] ;;
		add-trusted-cert) : >"$ROOT/listed" >"$ROOT/trusted" ;;
		remove-trusted-cert) rm "$ROOT/trusted" ;;
		delete-certificate) rm "$ROOT/listed" ;;
	esac`)
	labtest.Contains(t, f.install(System, Firefox), "added "+systemKeychain, "it uses the system's store")
	labtest.Contains(t, f.calls(), "sudo security add-trusted-cert -d -r trustRoot -k "+systemKeychain)
	labtest.Equal(t, "uninstall", f.uninstall(), "removed "+systemKeychain)
	labtest.Contains(t, f.calls(), "sudo security remove-trusted-cert -d", "sudo security delete-certificate -Z "+thumbprint)

	f.write("listed", "")
	labtest.Contains(t, f.install(System), "FAILED", "without trusting it")
	f.write("trusted", "")
	labtest.Contains(t, f.install(System), "present", "by other means")
	labtest.Equal(t, "uninstall of what someone else put there", f.uninstall(), "")
}

func TestWindowsStore(t *testing.T) {
	f := newFixture(t, "windows")
	t.Setenv("SystemRoot", f.inRoot("bin"))
	f.program("System32/certutil.exe", `case $2 in
		-store) [ -e "$ROOT/listed" ] ;;
		-addstore) : >"$ROOT/listed" ;;
		-delstore) rm "$ROOT/listed" ;;
	esac`)
	labtest.Equal(t, "install", f.install(System), "added "+windowsRoots)
	labtest.Contains(t, f.install(System), "present")
	labtest.Equal(t, "uninstall", f.uninstall(), "removed "+windowsRoots)
	labtest.Contains(t, f.calls(), "-user -addstore Root", "-user -delstore Root "+(&anchor{Certificate: f.cert}).thumbprint())
}

func TestMissingCertutilNamesItsPackageAndLeavesNothing(t *testing.T) {
	f := newFixture(t, "linux")
	f.program("firefox", "")
	f.program("chromium", "")
	labtest.Check(t, os.Mkdir(f.home, 0o700))
	results := f.install(Firefox, Chromium)
	labtest.Equal(t, "remedies", strings.Count(results, "libnss3-tools"), 2)
	labtest.Equal(t, "files at home", f.filesIn("home"), 0)
	labtest.Equal(t, "uninstall", f.uninstall(), "")
}

func TestBrowserStoresAreFound(t *testing.T) {
	for name, tt := range map[string]struct {
		kind        Kind
		files, want string
	}{
		"Firefox, never started":      {Firefox, "bin/firefox-esr", ".mozilla/firefox/svcbproxy.default"},
		"Firefox in the newer place":  {Firefox, "bin/firefox home/.config/mozilla/firefox/a/prefs.js", ".config/mozilla/firefox/a"},
		"Firefox ESR's own folder":    {Firefox, "home/.mozilla/firefox-esr/a/cert9.db", ".mozilla/firefox-esr/a"},
		"Firefox's snap, and no stub": {Firefox, "bin/firefox snap/bin/firefox", "snap/firefox/common/.mozilla/firefox/svcbproxy.default"},
		"Firefox's flatpak": {
			Firefox, "home/.var/app/org.mozilla.firefox/.mozilla/firefox/a/cert9.db", ".var/app/org.mozilla.firefox/.mozilla/firefox/a",
		},
		"Chrome, never started":       {Chromium, "bin/google-chrome", ".pki/nssdb"},
		"Chromium in the newer place": {Chromium, "bin/chromium home/.local/share/pki/nssdb/cert9.db", ".local/share/pki/nssdb"},
		"Chromium in both places": {
			Chromium, "home/.pki/nssdb/cert9.db home/.local/share/pki/nssdb/cert9.db", ".pki/nssdb .local/share/pki/nssdb",
		},
		"Chromium's snap": {Chromium, "bin/chromium snap/bin/chromium home/snap/chromium/current/x", "snap/chromium/current/.pki/nssdb"},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t, "linux")
			for file := range strings.FieldsSeq(tt.files) {
				f.write(file, "")
			}
			labtest.Equal(t, "stores", f.found(tt.kind), tt.want)
		})
	}
}

func (f *fixture) found(kind Kind) string {
	stores, err := f.stores(f.t.Context(), kind)
	labtest.Check(f.t, err)
	var paths []string
	for _, store := range stores {
		paths = append(paths, strings.TrimPrefix(store.Path, f.home+"/"))
	}
	return strings.Join(paths, " ")
}

func TestEveryFirefoxProfileIsFoundOnce(t *testing.T) {
	f := newFixture(t, "linux")
	f.write("home/.mozilla/firefox/profiles.ini", "[Profile0]\r\nPath=a\r\n[Profile1]\r\nPath=gone\r\n[Profile2]\r\nPath="+f.inHome("work"))
	for _, file := range []string{".mozilla/firefox/a/cert9.db", "work/times.json", ".mozilla/firefox/unlisted/prefs.js"} {
		f.write("home/"+file, "")
	}
	f.write("home/.mozilla/firefox/Crash Reports/events", "")
	labtest.Equal(t, "profiles", f.found(Firefox), ".mozilla/firefox/a work .mozilla/firefox/unlisted")
}

func TestDatabaseIsDeletedOnlyIfUnused(t *testing.T) {
	for used, wantKept := range map[string]bool{"": false, "key4.db": true, "logins.json": true} {
		t.Run(used, func(t *testing.T) {
			f := newFixture(t, "linux")
			f.program("firefox", "")
			f.program("certutil", `[ "$3" != -N ] || : >"${2#sql:}/cert9.db" >"${2#sql:}/key4.db"`)
			labtest.Contains(t, f.install(Firefox), "added")
			if used != "" {
				f.write("home/.mozilla/firefox/svcbproxy.default/"+used, "a secret")
			}
			labtest.Contains(t, f.uninstall(), "removed")
			labtest.Equal(t, "the keys are kept", exists(f.inHome(".mozilla/firefox/svcbproxy.default/key4.db")), wantKept)
			labtest.Equal(t, "the folders are kept", exists(f.inHome(".mozilla")), wantKept)
		})
	}
}

func TestDamagedRecordIsNotOverwritten(t *testing.T) {
	_, err := readRecord(labtest.File(t, "trust.json", `{"changes": [`))
	labtest.ErrorContains(t, err, "trust.json", "is damaged")
}

func FuzzListings(f *testing.F) {
	f.Add("Certificate Nickname    Trust Attributes\n      SSL,S/MIME,JAR/XPI\n\nMy CA, Inc.   CT,C,c\nother  ,,   \n")
	f.Add("[Profile0]\r\nPath=a.default\r\nPath=/a/../b\nPath=\n")
	f.Fuzz(func(t *testing.T, text string) {
		for _, entry := range parseNSSListing(text) {
			labtest.Equal(t, "a nickname is part of one line", strings.Contains(entry.nickname, "\n"), false)
			labtest.Contains(t, text, entry.nickname+" ")
		}
		for _, profile := range parseProfileList(text, "/firefox") {
			labtest.Equal(t, "a profile's path is absolute", filepath.IsAbs(profile), true)
		}
	})
}

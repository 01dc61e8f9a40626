package interop

import (
	"crypto/tls"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/access/intercept"
	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// A loader is a client that returns the text of a page, or its own error.
type loader interface{ load(url string) string }

// A commandLoader is a program that takes the URL as its last argument.
type commandLoader struct {
	t       *testing.T
	command []string
}

func (c commandLoader) load(url string) string {
	output, _ := try(c.t, c.command[0], append(c.command[1:], url)...)
	return strings.TrimSpace(output)
}

const fetchInJava = `class Fetch {
	public static void main(String[] args) throws Exception {
		java.net.URI.create(args[0]).toURL().openStream().transferTo(System.out);
	}
}`

// readmeSteps returns the commands and the browser setting of the README's section on a dev server.
func readmeSteps(t *testing.T) (commands []string, pacURL string) {
	readme, err := os.ReadFile("../README.md")
	labtest.Check(t, err)
	_, section, _ := strings.Cut(string(readme), "## A dev server at https://app.test\n")
	section, _, _ = strings.Cut(section, "\n## ")
	commands, pacURL = shellLines(section), regexp.MustCompile(`http://\S+\.pac`).FindString(section)
	if len(commands) != 2 || pacURL == "" {
		t.Fatalf("the README should have two commands and one setting, and has %q and %q", commands, pacURL)
	}
	return commands, pacURL
}

// serveWithTheCA starts an origin on port 443 that shows a certificate from the user's CA for any name, as someone who
// had its key could.
func serveWithTheCA(l *labtest.Lab) {
	issuer, err := intercept.Open("")
	labtest.Check(l.T, err)
	certificateFor := func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
		if hello.ServerName == "" {
			return issuer.Issue("127.0.0.1")
		}
		return issuer.Issue(hello.ServerName)
	}
	l.Origin(&lab.Origin{Name: "signed", Listen: "127.0.0.1:443", AdjustTLS: func(c *tls.Config) { c.GetCertificate = certificateFor }})
}

// TestREADMEDevServer follows the README on a desktop whose browsers have never been started.
func TestREADMEDevServer(t *testing.T) {
	if !enterDesktop(t) {
		return
	}
	need(t, "curl", "javac", "certutil", "firefox-esr", "chromium")
	l := labtest.New(t)
	greet := func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "no-store")
		fmt.Fprintf(w, "dev server at %s://%s", r.Header.Get("X-Forwarded-Proto"), r.Host)
	}
	l.Origin(&lab.Origin{Plain: true, Listen: "127.0.0.1:5173", Handler: http.HandlerFunc(greet)})
	_, err := l.StartDNSAt("127.0.0.1:53") // it knows no name
	labtest.Check(t, err)
	replaceFile(t, "/etc/hosts", "127.0.0.1 localhost inside.test outside.example\n")
	source := labtest.File(t, "Fetch.java", fetchInJava)
	run(t, "javac", source)
	systemBefore := systemTrust(t)

	commands, pacURL := readmeSteps(t)
	t.Log(run(t, "sh", "-c", commands[0]))
	start(t, "sh", "-c", "exec "+commands[1]).await("listening on")
	serveWithTheCA(l)

	clients := []struct {
		name               string
		start              func(t *testing.T) loader
		outside, untrusted string // its errors
	}{
		{"curl", func(t *testing.T) loader {
			return commandLoader{t, []string{"curl", "-sS", "-x", "127.0.0.1:3128"}}
		}, "subtree violation", "unable to get local issuer certificate"},
		{"Java", func(t *testing.T) loader {
			java := []string{"java", "-Dhttps.proxyHost=127.0.0.1", "-Dhttps.proxyPort=3128", "-cp", filepath.Dir(source), "Fetch"}
			return commandLoader{t, java}
		}, "name constraints check failed", "unable to find valid certification path"},
		{"Firefox", func(t *testing.T) loader {
			return startFirefox(t, firefoxPAC(pacURL))
		}, "insecure certificate", "insecure certificate"},
		{"Chromium", func(t *testing.T) loader {
			return startPlainChromium(t, "proxy-pac-url="+pacURL)
		}, "ERR_CERT_", "ERR_CERT_AUTHORITY_INVALID"},
	}
	for _, tt := range clients {
		t.Run(tt.name, func(t *testing.T) {
			client := tt.start(t)
			labtest.Equal(t, "the route", client.load("https://app.test/"), "dev server at https://app.test")
			labtest.Equal(t, "a name within the limits", client.load("https://inside.test/"), "signed")
			labtest.Contains(t, client.load("https://outside.example/"), tt.outside)
			labtest.Contains(t, client.load("https://127.0.0.1/"), tt.outside)
		})
	}

	t.Log(run(t, "svcbproxy", "ca", "uninstall"))
	labtest.Equal(t, "the system's stores are as before", systemTrust(t) == systemBefore, true)
	for _, tt := range clients {
		t.Run(tt.name+" after uninstall", func(t *testing.T) {
			labtest.Contains(t, tt.start(t).load("https://app.test/"), tt.untrusted)
		})
	}
}

// systemTrust lists the files of Debian's store, the roots in its bundle, and Java's.
func systemTrust(t *testing.T) string {
	return run(t, "sh", "-c", `find /etc/ssl/certs /usr/local/share/ca-certificates | sort
		sort /etc/ssl/certs/ca-certificates.crt
		keytool -list -cacerts -storepass changeit | grep fingerprint | sort`)
}

func TestCAInstallForAUser(t *testing.T) {
	if !enterDesktop(t) {
		return
	}
	need(t, "sudo", "su", "useradd", "certutil", "keytool", "firefox-esr", "chromium")
	run(t, "useradd", "--create-home", "developer")
	replaceFile(t, "/etc/sudoers.d/developer", "developer ALL=(ALL) NOPASSWD: ALL\n")
	asUser := func(command string) string { return run(t, "su", "-", "developer", "-c", command) }
	systemBefore := systemTrust(t)
	const home = "/home/developer"

	// Under sudo, it is still the user's CA in the user's stores.
	labtest.Contains(t, asUser("sudo svcbproxy ca install --domain test --store firefox,chromium,java"),
		home+"/.config/svcbproxy/ca/ca.pem", "added    firefox   "+home, "added    chromium  "+home, "added    java")
	labtest.Equal(t, "root's files", run(t, "find", home, "!", "-user", "developer", "-o", "!", "-group", "developer"), "")

	// Without it, sudo is called only for the stores that are root's.
	installed := asUser("svcbproxy ca install --domain test")
	labtest.Contains(t, installed, "running sudo install", "added    system", "present  firefox", "present  chromium", "present  java")
	uninstalled := asUser("svcbproxy ca uninstall")
	labtest.Equal(t, "stores that were undone", strings.Count(uninstalled, "removed "), 4)
	labtest.Lacks(t, installed+uninstalled, "certutil")
	labtest.Equal(t, "the system's stores are as before", systemTrust(t) == systemBefore, true)
	labtest.Lacks(t, run(t, "find", home), ".mozilla", ".pki", "trust.json")

	// Whatever can write the record does not get to choose a program that root runs.
	asUser(`svcbproxy ca install --store java
		printf '#!/bin/sh\nid -un >>` + home + `/callers; exec /usr/bin/keytool "$@"' >keytool; chmod +x keytool
		sed -i 's|"keytool": ".*"|"keytool": "` + home + `/keytool"|' .config/svcbproxy/trust.json`)
	labtest.Contains(t, asUser("! sudo svcbproxy ca uninstall --store java"), "FAILED   java", "keytool is not run as root")
	labtest.Equal(t, "its callers", asUser("sort -u callers"), "developer\n")
}

func TestCAInstallBesideTheUsersOwnEntries(t *testing.T) {
	if !enterDesktop(t) {
		return
	}
	need(t, "certutil", "openssl")
	t.Chdir(os.Getenv("HOME"))
	sh := func(script string) string { return run(t, "sh", "-ec", script) }
	sh(`for profile in plain imported locked; do mkdir -p .mozilla/firefox/$profile; done
		echo secret >password
		certutil -d .mozilla/firefox/plain -N --empty-password
		certutil -d .mozilla/firefox/imported -N --empty-password
		certutil -d .mozilla/firefox/locked -N -f password
		svcbproxy ca --domain test | certutil -d .mozilla/firefox/imported -A -n 'By hand' -t C,,
		# Another CA with the same subject, as a renewed one has.
		openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256 -out other.key
		svcbproxy ca | openssl x509 -key other.key -set_serial 1 | certutil -d .mozilla/firefox/plain -A -n 'Company, Inc.' -t C,,`)
	const list = "for profile in .mozilla/firefox/*; do certutil -d $profile -L; done"
	before := sh(list)

	// setsid takes away the terminal, on which certutil would ask for the password.
	output, err := try(t, "setsid", "--wait", "svcbproxy", "ca", "install", "--store", "firefox")
	labtest.ErrorContains(t, err, "exit status 1")
	labtest.Contains(t, output, "added    firefox", "imported: put there by other means", "locked: it has a primary password")

	sh("svcbproxy ca uninstall")
	labtest.Equal(t, "the databases", sh(list), before)

	// A replaced CA is uninstalled, and so is one whose files were deleted.
	sh("rm -r .mozilla/firefox/locked; svcbproxy ca install --store firefox")
	before = sh("certutil -d .mozilla/firefox/plain -L")
	labtest.Contains(t, sh("svcbproxy ca install --store firefox --replace --domain example"), "removed  firefox", "names in example")
	labtest.Lacks(t, sh(list), regexp.MustCompile(`svcbproxy-\w+`).FindString(before))
	sh("rm -r .config/svcbproxy/ca; svcbproxy ca uninstall")
	labtest.Lacks(t, sh(list), "svcbproxy-")
	labtest.Contains(t, sh(list), "Company, Inc.", "By hand")
}

func TestCAUninstallFindsItsEntries(t *testing.T) {
	if !enterDesktop(t) {
		return
	}
	need(t, "certutil")
	t.Chdir(os.Getenv("HOME"))
	const prepare = `rm -rf .config .pki one two; mkdir -p .pki/nssdb; certutil -d .pki/nssdb -N --empty-password
		ca() { svcbproxy ca "$@" --store chromium; }
		ca install --intercept-ca one
	`
	for name, script := range map[string]string{
		"without the record":      "rm .config/svcbproxy/trust.json; ca uninstall --intercept-ca one",
		"after the CA has moved":  "mv one two; ca uninstall --intercept-ca two",
		"after --replace by file": "f=one/ca.pem; ca install --replace --intercept-ca $f; test -f $f; ca uninstall --intercept-ca $f",
	} {
		t.Run(name, func(t *testing.T) {
			labtest.Contains(t, run(t, "sh", "-ec", prepare+script), "removed  chromium")
			labtest.Lacks(t, run(t, "certutil", "-d", ".pki/nssdb", "-L"), "svcbproxy-")
		})
	}
}

// TestCAAdviceCanBeFollowed covers the remedies that name a command.
func TestCAAdviceCanBeFollowed(t *testing.T) {
	if !enterDesktop(t) {
		return
	}
	need(t, "openssl")
	t.Chdir(os.Getenv("HOME"))
	run(t, "sh", "-ec", `mkdir -p mkcert .pki/nssdb; echo damaged >.pki/nssdb/cert9.db
		openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=mkcert \
			-keyout mkcert/rootCA-key.pem -out mkcert/rootCA.pem`)

	output, _ := try(t, "svcbproxy", "ca", "install", "--intercept-ca", "mkcert", "--domain", "test")
	labtest.Contains(t, output, "give --intercept-ca a new folder")
	labtest.Lacks(t, output, "--replace")

	output, _ = try(t, "svcbproxy", "ca", "install", "--store", "chromium")
	labtest.Contains(t, output, "FAILED", "run svcbproxy ca install --store chromium,")
}

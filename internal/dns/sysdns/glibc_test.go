package sysdns

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// process returns a Process whose variables are given as NAME=VALUE.
func process(name string, env ...string) Process {
	return Process{Hostname: name, LookupEnv: func(key string) (string, bool) {
		for _, pair := range env {
			if value, ok := strings.CutPrefix(pair, key+"="); ok {
				return value, true
			}
		}
		return "", false
	}}
}

// newRoot returns a root directory with these files.
func newRoot(t *testing.T, files map[string]string) string {
	root, err := os.MkdirTemp("", "") //nolint:usetesting // The path of t.TempDir can be too long for a socket.
	labtest.Check(t, err)
	t.Cleanup(func() { os.RemoveAll(root) })
	for name, text := range files {
		path := filepath.Join(root, name)
		labtest.Check(t, os.MkdirAll(filepath.Dir(path), 0o700))
		labtest.Check(t, os.WriteFile(path, []byte(text), 0o600))
	}
	return root
}

func candidateNames(c Config, host string) string {
	var names []string
	for _, candidate := range c.Candidates(host) {
		names = append(names, candidate.Name)
	}
	return strings.Join(names, " ")
}

func TestNameservers(t *testing.T) {
	for text, want := range map[string]string{
		"": "[127.0.0.1:53]",
		"nameserver 127.0.0.53\nnameserver bad\nnameserver ::1 # v6":             "[127.0.0.53:53 [::1]:53]",
		"nameserver 127.0.0.2 127.0.0.3":                                         "[127.0.0.2:53]",
		"nameserver 127.2\nnameserver 127.2\nnameserver 127.3\nnameserver 127.4": "[127.0.0.2:53 127.0.0.3:53]",
		"#nameserver 127.0.0.2\n;nameserver 127.0.0.3\n nameserver 127.0.0.4":    "[127.0.0.1:53]",
		"nameserver 127.2\nnameserver 127.0.0.010\nnameserver 0x7f000003":        "[127.0.0.2:53 127.0.0.8:53 127.0.0.3:53]",
		"nameserver 127.0.0.256\nnameserver 127.0.0.2#a\nnameserver 0b1.0.0.1":   "[127.0.0.1:53]",
		"nameserver\tfe80::1%eth0":                                               "[[fe80::1%eth0]:53]",
	} {
		labtest.Equal(t, text, fmt.Sprint(parseResolvConf(text, process("")).Servers), want)
	}
}

func TestSearchOrder(t *testing.T) {
	for _, tt := range []struct {
		text       string
		process    Process
		host, want string
	}{
		{"search Corp.test. lab.test\noptions ndots:2", process(""), "a.b", "a.b.corp.test a.b.lab.test a.b"},
		{"search corp.test\noptions ndots:2", process(""), "a.b.c", "a.b.c a.b.c.corp.test"},
		{"search old.test\ndomain one.test two.test", process(""), "a", "a.one.test a"},
		{"search one.test\nsearch", process(""), "a", "a.one.test a"},
		{"search 1.t 2.t 3.t 4.t 5.t 6.t 7.t", process(""), "a", "a.1.t a.2.t a.3.t a.4.t a.5.t a.6.t a.7.t a"},
		{"search . one.test", process(""), "a", "a a.one.test a"},
		{"search one.test # two.test", process(""), "a", "a.one.test a.two.test a"},
		{"", process("pc.office.test"), "a", "a.office.test a"},
		{"search .", process("pc.office.test"), "a.b", "a.b a.b"},
		{"search one.test", process("pc.office.test", "LOCALDOMAIN=two.test three.test"), "a", "a.two.test a.three.test a"},
		{"search one.test", process("pc.office.test", "LOCALDOMAIN="), "a", "a a"},
		{"search one.test\noptions ndots:5", process("", "RES_OPTIONS=ndots:0"), "a", "a a.one.test"},
		{"search one.test\noptions no-tld-query", process(""), "a", "a.one.test"},
		{"options no-tld-query", process(""), "a", "a"},
	} {
		labtest.Equal(t, tt.text, candidateNames(parseResolvConf(tt.text, tt.process), tt.host), tt.want)
	}
}

func TestOptions(t *testing.T) {
	c := parseResolvConf("options edns0 trust-ad", process(""))
	labtest.Equal(t, "defaults", fmt.Sprint(c.NDots, c.Timeout, c.Attempts, c.OwnTimeout, c.Rotate, c.UseTCP), "1 5s 2 false false false")

	c = parseResolvConf("options ndots:99 timeout:99999999999999999999 attempts:9\noptions rotate, use-vc no-aaaa", process(""))
	labtest.Equal(t, "limits", fmt.Sprint(c.NDots, c.Timeout, c.Attempts, c.OwnTimeout), "15 30s 5 true")
	labtest.Equal(t, "flags", c.Rotate && c.UseTCP && c.NoAAAA, true)

	c = parseResolvConf("options timeout:0 ndots:2x", process(""))
	labtest.Equal(t, "timeout:0", c.Timeout, time.Second)
	labtest.Equal(t, "ndots:2x", c.NDots, 2)
}

func TestSources(t *testing.T) {
	for line, want := range map[string]Sources{
		"":                                       {},
		"hosts: files dns # wins":                {},
		"hosts:dns files":                        {HostsFile: HostsAfterDNS},
		"hosts: dns":                             {HostsFile: HostsNever},
		"hosts: files":                           {NoDNS: true},
		"hosts: files resolve":                   {Foreign: []string{"resolve"}},
		"hosts: dns\nhosts: files dns":           {},
		"hosts: dns [!UNAVAIL=return] files":     {HostsFile: HostsAfterFailure},
		"hosts: files [ NotFound = Return ] dns": {NoDNS: true},
		"hosts: files mdns4_minimal [NOTFOUND=return] dns libvirt": {Foreign: []string{"mdns4_minimal", "libvirt"}},
	} {
		got, _ := parseSources("passwd: files\n"+line, false)
		labtest.Equal(t, line, fmt.Sprint(got), fmt.Sprint(want))
	}
}

func TestSourcesExplainOnlyTheNamesThatTheyMayKnow(t *testing.T) {
	root := newRoot(t, map[string]string{"etc/nsswitch.conf": "hosts: files myhostname mdns4_minimal dns"})
	c, err := ReadGlibc(root, process("PC"))
	labtest.Check(t, err)
	labtest.Contains(t, c.Sources.Explain("printer.local"), "ask mdns4_minimal (nsswitch.conf)")
	labtest.Contains(t, c.Sources.Explain("pc"), "ask myhostname (nsswitch.conf)")
	labtest.Equal(t, "another name", c.Sources.Explain("shop.test"), "")
}

func TestSystemdResolvedIsUsedWhileItRuns(t *testing.T) {
	for sources, want := range map[string]string{
		"resolve [!UNAVAIL=return] files dns":       "[127.0.0.53:53] map[] [vpn.test]",
		"files mdns4_minimal [NOTFOUND=return] dns": "[127.0.0.2:53] map[local:[127.0.0.53:53 127.0.0.2:53]] []",
		"files dns": "[127.0.0.2:53] map[] []",
	} {
		root := newRoot(t, map[string]string{
			"etc/nsswitch.conf": "hosts: " + sources,
			"etc/resolv.conf":   "nameserver 127.0.0.2",
			resolvedConf:        "nameserver 127.0.0.53\nsearch vpn.test",
		})
		read := func() string {
			c, err := ReadGlibc(root, process(""))
			labtest.Check(t, err)
			return fmt.Sprint(c.Servers, c.Split, c.Search)
		}
		socket, err := net.ListenUnix("unix", &net.UnixAddr{Name: filepath.Join(root, resolvedSocket)})
		labtest.Check(t, err)
		labtest.Equal(t, sources, read(), want)

		socket.SetUnlinkOnClose(false)
		socket.Close()
		labtest.Equal(t, sources+", once it has stopped", read(), "[127.0.0.2:53] map[] []")
	}
}

func TestHostsFile(t *testing.T) {
	const hosts = "127.0.0.2 A.test a # b\nfe80::1%lo0 a\n::1 a.test\n"
	for hostConf, want := range map[string]string{
		"":         "map[a:[127.0.0.2] a.test:[127.0.0.2]]",
		"multi on": "map[a:[127.0.0.2] a.test:[127.0.0.2 ::1]]",
	} {
		root := newRoot(t, map[string]string{"etc/host.conf": hostConf, "etc/hosts": hosts})
		c, err := ReadGlibc(root, process(""))
		labtest.Check(t, err)
		got, err := Machine{HostsFile: filepath.Join(root, "etc/hosts")}.Hosts(c)
		labtest.Check(t, err)
		labtest.Equal(t, "host.conf with "+hostConf, fmt.Sprint(got), want)
	}
}

func TestHostAliases(t *testing.T) {
	root := newRoot(t, map[string]string{"etc/resolv.conf": "search one.test", "aliases": "W wiki.test.\nm mail.test"})
	c, err := ReadGlibc(root, process("", "HOSTALIASES="+filepath.Join(root, "aliases")))
	labtest.Check(t, err)
	labtest.Equal(t, "an absolute name", candidateNames(c, "w"), "wiki.test")
	labtest.Equal(t, "a relative name", candidateNames(c, "m"), "mail.test mail.test.one.test")
}

func TestFilesAsEditorsSaveThem(t *testing.T) {
	root := newRoot(t, map[string]string{"etc/resolv.conf": "\ufeffnameserver 127.0.0.2\r\nsearch one.test\r\n", "etc/host.conf/x": ""})
	c, err := ReadGlibc(root, process(""))
	labtest.Check(t, err)
	labtest.Equal(t, "servers and search list", fmt.Sprint(c.Servers, c.Search), "[127.0.0.2:53] [one.test]")
}

func FuzzSystemFiles(f *testing.F) {
	f.Add("nameserver 127.1\nsearch a.test .\noptions ndots:2 timeout:1")
	f.Add(scutilWithVPN)
	f.Add("127.0.0.1 A.test b.test # c")
	f.Add("hosts: files mdns [!UNAVAIL=return] dns")
	f.Add("a b.test.")
	f.Fuzz(func(t *testing.T, text string) {
		c := parseResolvConf(text, process(text, "RES_OPTIONS="+text))
		if len(c.Servers) == 0 || len(c.Servers) > maxServers || c.Timeout <= 0 || c.Attempts <= 0 {
			t.Fatalf("unusable configuration %+v", c)
		}
		c.Sources, _ = parseSources(text, true)
		c.Aliases = parseAliases(text)
		c.SetScutil(text)
		c.addPolicyRules([]PolicyRule{{Names: strings.Fields(text), Servers: text}})
		for _, candidate := range c.Candidates("a") {
			if !hostname.IsName(candidate.Name) {
				t.Fatalf("candidate %q", candidate.Name)
			}
		}
		for name := range parseHosts(text, usesAllHostsLines(text, process(""))) {
			if normal, _ := hostname.Normalize(name); normal != name {
				t.Fatalf("host %q is not normal", name)
			}
		}
	})
}

package launch

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/policy"
)

var someProxy = Proxy{Addr: netip.MustParseAddrPort("127.0.0.1:3128"), Direct: []string{".db.test", "::1", "10.0.0.0/8"}}

func TestVariablesAddToThoseOfTheUser(t *testing.T) {
	user := Environment{
		"GIT_CONFIG_COUNT=1", "GIT_CONFIG_KEY_0=user.name", "GIT_CONFIG_VALUE_0=Ann", "NPM_CONFIG_PROXY=http://old.test",
		"JAVA_TOOL_OPTIONS=-Xmx1g '-Dhttp.proxyHost=old.test'", `_JAVA_OPTIONS=-Dhttps.proxyPort=1 -Da="b c"`, "SSL_CERT_FILE=own.pem",
	}
	once := user.With(someProxy.Variables(user))
	for name, want := range map[string]string{
		"GIT_CONFIG_COUNT": "2", "GIT_CONFIG_KEY_0": "user.name", "GIT_CONFIG_KEY_1": "http.proxy",
		"NPM_CONFIG_PROXY": someProxy.URL(), "_JAVA_OPTIONS": `-Da="b c"`, "SSL_CERT_FILE": "own.pem",
		"JAVA_TOOL_OPTIONS": "-Xmx1g -Dhttp.proxyHost=127.0.0.1 -Dhttp.proxyPort=3128 " +
			"-Dhttps.proxyHost=127.0.0.1 -Dhttps.proxyPort=3128 -Dhttp.nonProxyHosts=db.test|*.db.test|[::1]",
	} {
		labtest.Equal(t, name, once.Get(name), want)
	}
	twice := once.With(someProxy.Variables(once))
	labtest.Equal(t, "a second time", fmt.Sprint(slices.Sorted(slices.Values(twice))), fmt.Sprint(slices.Sorted(slices.Values(once))))
}

func FuzzJavaOptionsKeepOurProperties(f *testing.F) {
	f.Add("-Da='b c' -Djavax.net.ssl.trustStore=x", `/tmp/it's "a" folder`)
	f.Add(`-Da="unclosed`, `C:\Users\a`)
	f.Fuzz(func(t *testing.T, options, path string) {
		p := someProxy
		p.Files.Java = "/" + path
		user := Environment{"JAVA_TOOL_OPTIONS=" + options, "_JAVA_OPTIONS=" + options}
		labtest.Equal(t, "the store", user.With(p.Variables(user)).javaProperty(trustStore), p.Files.Java)
	})
}

func TestInheritedParent(t *testing.T) {
	for variables, want := range map[string]string{
		"":                                     "",
		"http_proxy=a.test:1 HTTPS_PROXY=b:2":  "http://b:2",
		"ALL_PROXY=socks5h://a.test":           "socks5h://a.test",
		"https_proxy=localhost:3128":           "",
		"https_proxy=localhost:13128":          "http://localhost:13128",
		"https_proxy=a.test:3128 no_proxy=x,*": "",
		"_JAVA_OPTIONS=-Dhttp.proxyHost=a":     "http://a:80",
	} {
		parent, err := InheritedParent(strings.Fields(variables), []string{"0.0.0.0:3128"})
		labtest.Check(t, err)
		labtest.Equal(t, variables, parent.URL, want)
	}
}

func TestNoProxyBecomesTheParentsBypass(t *testing.T) {
	user := Environment{"https_proxy=a.test:1", "http_proxy=b.test:1", "NO_PROXY=corp.test, *.lab.test:8443,10.0.0.0/8,10.1.1.1:80,<local>"}
	parent, err := InheritedParent(user, nil)
	labtest.Check(t, err)
	labtest.Contains(t, strings.Join(parent.Notes, "\n"), "http_proxy names another proxy", `"<local>" in no_proxy`)
	bypass, err := hostname.NewBypass(parent.Bypass...)
	labtest.Check(t, err)
	for host, want := range map[string]bool{
		"corp.test": true, "www.corp.test": true, "a.lab.test": true, "10.2.3.4": true, "localhost": true, "mycorp.test": false,
	} {
		labtest.Equal(t, host, bypass.Match(host, 8443), want)
	}
}

func denialOf(host string, port uint16) policy.Denial {
	return policy.Denial{Request: policy.Request{Host: host, Port: port}, Decision: policy.Decision{Action: policy.Deny, Rule: "unmatched"}}
}

func TestSummaryIsBounded(t *testing.T) {
	var denials Denials
	for i := range 1000 {
		denials.Add(denialOf(fmt.Sprint("host", i%100, ".test"), 443))
	}
	lines := denials.Summary(Adviser{Policy: &policy.Policy{Unmatched: policy.Deny}})
	labtest.Equal(t, "lines", len(lines), maxDestinations+1)
	labtest.Equal(t, "the first", lines[0], "denied host0.test:443 10 times (unmatched): allow it with --allow host0.test")
	labtest.Contains(t, lines[maxDestinations], "and 800 more")
}

func TestAdviceCoversTheNameAndTheAddress(t *testing.T) {
	adviser := Adviser{Policy: &policy.Policy{Unmatched: policy.Deny}}
	blocked := denialOf("ads.test", 443)
	blocked.Addr = netip.IPv4Unspecified()
	for _, tt := range []struct {
		denial policy.Denial
		want   string
	}{
		{denialOf("::1", 443), "[{allow ::1} {allow-net ::1}]"},
		{denialOf("::1", 8443), "[{allow [::1]:8443} {allow-net ::1}]"},
		{denialOf("localhost", 80), "[{allow localhost} {allow-net 127.0.0.1} {allow-net ::1}]"},
		{blocked, "[]"},
	} {
		labtest.Equal(t, tt.denial.Host, fmt.Sprint(adviser.flagsFor(tt.denial)), tt.want)
	}
	labtest.Lacks(t, advice(denialOf("::1", 8443), adviser.flagsFor(denialOf("::1", 8443))), " [::1]") // a shell would glob it
}

func TestRootsThatCannotBeReadAreWarnedOf(t *testing.T) {
	ca := labtest.New(t).CA.Certificate
	bad := labtest.File(t, "bad.pem", "text")
	user := Environment{"PIP_CERT=" + bad, "JAVA_TOOL_OPTIONS=-D" + trustStore + "=x", "JAVA_HOME=" + t.TempDir()}
	roots := GatherRoots(t.Context(), ca, nil, user)
	labtest.Contains(t, strings.Join(roots.Warnings, "\n"), "the roots of PIP_CERT are left out", "Java keeps your trust store")
	bundle, err := Needs{Roots: roots}.WriteTemporary()
	t.Cleanup(bundle.Remove)
	labtest.Check(t, err)
	labtest.Equal(t, "Java's store", bundle.Java, "")
}

package interop

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// A dynamicZone is the zone "test" in BIND, open to signed updates, and one server for all its sites.
type dynamicZone struct {
	*labtest.Lab
	bind, keyFile string
	dns           string // for --dns; BIND itself unless a test changes it
	origin        *lab.Origin
	// beforeUpdate and afterUpdate run once, around the first update that publish sends.
	beforeUpdate, afterUpdate func()
}

func startDynamicZone(t *testing.T, records string) *dynamicZone {
	t.Parallel()
	need(t, "nsupdate")
	z := &dynamicZone{Lab: labtest.New(t)}
	z.origin = z.Origin(&lab.Origin{})
	key := run(t, "tsig-keygen", "factory")
	z.keyFile = labtest.File(t, "key", key)
	z.bind = startBIND(t, zoneHead+records+"\n", key, "update-policy { grant factory zonesub ANY; };")
	z.dns = z.bind
	return z
}

// nsupdate changes the zone as its administrator would.
func (z *dynamicZone) nsupdate(commands ...string) error {
	script := fmt.Sprintf("server %s\nzone test\nttl 60\n%s\nsend\n", strings.Replace(z.bind, ":", " ", 1), strings.Join(commands, "\n"))
	cmd := exec.Command("nsupdate", "-v", "-k", z.keyFile)
	cmd.Stdin = strings.NewReader(script)
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("nsupdate: %w: %s", err, output)
	}
	return nil
}

// administer returns a function that changes the zone, and may run on any goroutine.
func (z *dynamicZone) administer(commands ...string) func() {
	return sync.OnceFunc(func() {
		if err := z.nsupdate(commands...); err != nil {
			z.T.Error(err)
		}
	})
}

func (z *dynamicZone) lookUp(name, rrType string) string {
	return strings.TrimSpace(dig(z.T, z.bind, "+short", name, rrType))
}

// relay passes one exchange to BIND unchanged, so that its signatures hold, and runs the hooks around an update.
func (z *dynamicZone) relay(conn *net.TCPConn) {
	server, err := dns.Dial("tcp", z.bind)
	if err != nil {
		return
	}
	defer server.Close()
	client := &dns.Conn{Conn: conn}
	var header dns.Header
	request, err := client.ReadMsgHeader(&header)
	if err != nil {
		return
	}
	isUpdate := int(header.Bits>>11)&0xf == dns.OpcodeUpdate
	if isUpdate && z.beforeUpdate != nil {
		z.beforeUpdate()
	}
	server.Write(request)
	reply, _ := server.ReadMsgHeader(nil)
	if isUpdate && z.afterUpdate != nil {
		z.afterUpdate()
	}
	client.Write(reply)
}

// The outputs of publish that can change a zone.
const (
	byUpdate = "update"
	byFile   = "file"
)

// publishArgs is the command line for one HTTPS record at owner, which leads to the server.
func (z *dynamicZone) publishArgs(output, owner string) []string {
	document := fmt.Sprintf(`{"regeninterval": 60, "endpoints": [{"params": {"port": "%d"}}]}`, z.origin.Port)
	args := []string{
		"publish", "--once", "--dns", z.dns, "--ca-file", z.CAFile(), "--timeout", labtest.Patience.String(),
		"--dns-timeout", labtest.Patience.String(), "--source", owner + " HTTPS " + labtest.File(z.T, "doc.json", document),
	}
	if output == byUpdate {
		return append(args, "--update", local(z.TCP(z.relay)), "--tsig-key", z.keyFile)
	}
	return append(args, "--zone-file", filepath.Join(z.T.TempDir(), "https.zone"))
}

func (z *dynamicZone) publishes(output, owner string) {
	z.T.Helper()
	labtest.Contains(z.T, run(z.T, binary, z.publishArgs(output, owner)...), owner+" HTTPS: changed")
}

// refuses wants publish to fail with these words, and returns all that it said.
func (z *dynamicZone) refuses(output, owner string, words ...string) string {
	z.T.Helper()
	said, err := try(z.T, binary, z.publishArgs(output, owner)...)
	if err == nil {
		z.T.Errorf("%s was published by %s", owner, output)
	}
	labtest.Contains(z.T, said, words...)
	return said
}

var recordInAdvice = regexp.MustCompile(`\[([^]]+)\]`)

func TestPublishKeepsWhatAWildcardGivesTheHost(t *testing.T) {
	for name, tt := range map[string]struct{ records, owner, host, wildcard string }{
		"at the host":          {"* A 127.0.0.1", "app.test", "app.test", "*.test"},
		"below the host":       {"* A 127.0.0.1", "_8443._https.app.test", "app.test", "*.test"},
		"two labels down":      {"* A 127.0.0.1", "a.b.test", "a.b.test", "*.test"},
		"a deeper wildcard":    {"*.b A 127.0.0.1", "a.b.test", "a.b.test", "*.b.test"},
		"a wildcard CNAME":     {"* CNAME ns", "_8443._https.app.test", "app.test", "*.test"},
		"a wildcard with mail": {"* A 127.0.0.1\n* MX 5 ns\n* TXT \"v=spf1 -all\"", "app.test", "app.test", "*.test"},
	} {
		t.Run(name, func(t *testing.T) {
			z := startDynamicZone(t, tt.records)
			answers := func() string { return z.lookUp(tt.host, "A") + z.lookUp(tt.host, "MX") + z.lookUp(tt.host, "TXT") }
			before := answers()
			labtest.Contains(t, before, "127.0.0.1")

			z.refuses(byFile, tt.owner, "lives by the wildcard "+tt.wildcard+",")
			advice := z.refuses(byUpdate, tt.owner, "lives by the wildcard "+tt.wildcard+",")
			labtest.Equal(t, "after the refusal", answers(), before)

			for _, record := range recordInAdvice.FindAllStringSubmatch(advice, -1) {
				labtest.Check(t, z.nsupdate("add "+record[1]))
			}
			z.publishes(byFile, tt.owner)
			z.publishes(byUpdate, tt.owner)
			labtest.Equal(t, "after following the advice", answers(), before)
		})
	}
}

func TestPublishGoesAheadBesideAWildcard(t *testing.T) {
	for name, tt := range map[string]struct{ records, owner, host string }{
		"the same address of its own":  {"* A 127.0.0.1\napp A 127.0.0.1", "app.test", "app.test"},
		"a wildcard of its own":        {"* A 127.0.0.1\napp A 127.0.0.1\n*.app A 127.0.0.1", "app.test", "app.test"},
		"a prefix under that wildcard": {"app A 127.0.0.1\n*.app CNAME app", "_8443._https.app.test", "app.test"},
		"a prefix under a CNAME":       {"app CNAME ns\n*.app CNAME ns", "_8443._https.app.test", "app.test"},
		"a prefix that had records":    {"app A 127.0.0.1\n*.app HTTPS 7 .", "_8443._https.app.test", "app.test"},
		"the apex":                     {"@ A 127.0.0.1\n* A 127.0.0.1", "test", "test"},
		"records to replace":           {"app A 127.0.0.1\napp HTTPS 7 .\napp HTTPS 8 NS alpn=h2", "app.test", "app.test"},
	} {
		t.Run(name, func(t *testing.T) {
			z := startDynamicZone(t, tt.records)
			z.publishes(byFile, tt.owner)
			z.publishes(byUpdate, tt.owner)
			labtest.Equal(t, "records", z.lookUp(tt.owner, "HTTPS"), fmt.Sprint("1 . port=", z.origin.Port))
			labtest.Contains(t, z.lookUp(tt.host, "A"), "127.0.0.1")
		})
	}
}

func TestPublishProtectsTheHostBehindAnyServiceLabels(t *testing.T) {
	z := startDynamicZone(t, "* A 127.0.0.1\nown A 127.0.0.1\n*.own A 127.0.0.1")
	document := labtest.File(t, "doc.json", `{"regeninterval": 60, "endpoints": [{"target": "own.test"}]}`)
	publish := func(owner string) (string, error) {
		return try(t, binary, "publish", "--once", "--dns", z.dns, "--dns-timeout", labtest.Patience.String(),
			"--update", z.bind, "--tsig-key", z.keyFile, "--source", owner+" SVCB "+document)
	}
	for _, labels := range []string{"_foo.", "_foo._tcp."} {
		advice, _ := publish(labels + "app.test")
		labtest.Contains(t, advice, "[app.test. IN A 127.0.0.1]")
		said, err := publish(labels + "own.test")
		labtest.Equal(t, said, err, nil)
	}
	labtest.Equal(t, "address", z.lookUp("app.test", "A"), "127.0.0.1")
}

func TestPublishFindsAWildcardThroughAResolver(t *testing.T) {
	z := startDynamicZone(t, "* A 127.0.0.1\nown A 127.0.0.1\n*.own A 127.0.0.1")
	resolver := startUnbound(z.Lab, z.bind, "")
	for _, z.dns = range []string{resolver.plain, resolver.tls} {
		z.refuses(byFile, "a.b.test", "lives by the wildcard *.test,", "no name at or below b.test")
		z.publishes(byFile, "own.test")
	}
}

func TestPublishRefusesWhatTheZoneCannotServe(t *testing.T) {
	z := startDynamicZone(t, "* CNAME ns\nwww CNAME elsewhere.example.\nchild NS ns\nx.empty A 127.0.0.1\nold DNAME new")
	for _, output := range []string{byFile, byUpdate} {
		z.refuses(output, "a.old.test", "below the DNAME at old.test", "publish them at a.new.test")
		z.refuses(output, "www.test", "is a CNAME", "elsewhere.example")
		z.refuses(output, "app.test", "lives by the wildcard *.test", "publish at its target, ns.test")
		z.refuses(output, "empty.test", "has no address in DNS") // an empty non-terminal, which no wildcard matches
	}
	z.refuses(byUpdate, "a.child.test", "delegates child.test.")
}

func TestUpdateIsRefusedIfTheZoneChangesMeanwhile(t *testing.T) {
	for name, tt := range map[string]struct{ owner, change, refusal, records string }{
		"the host falls to the wildcard": {"app.test", "delete app.test", "no records of its own", ""},
		"the owner becomes a CNAME":      {"_1._https.app.test", "add _1._https.app.test CNAME ns.test", "YXRRSET", "ns.test."},
		"another writer comes first":     {"app.test", "add app.test HTTPS 9 .", "YXRRSET", "9 ."},
		"another writer replaces":        {"old.test", "add old.test HTTPS 9 .\ndelete old.test HTTPS 7 .", "NXRRSET", "9 ."},
	} {
		t.Run(name, func(t *testing.T) {
			z := startDynamicZone(t, "* A 127.0.0.1\napp A 127.0.0.1\nold A 127.0.0.1\nold HTTPS 7 .")
			z.beforeUpdate = z.administer(tt.change)
			z.refuses(byUpdate, tt.owner, tt.refusal)
			labtest.Equal(t, "records", z.lookUp(tt.owner, "HTTPS"), tt.records)
			labtest.Equal(t, "address", z.lookUp("app.test", "A"), "127.0.0.1")
		})
	}
}

func TestUpdateIsUndoneIfTheOriginStopsResolving(t *testing.T) {
	for name, tt := range map[string]struct{ records, wantRecords, wantAddress string }{
		"a first record": {"", "", "127.0.0.1"}, // which alone kept the wildcard from matching
		"a replacement":  {"app HTTPS 7 .", "7 .", ""},
	} {
		t.Run(name, func(t *testing.T) {
			z := startDynamicZone(t, "* A 127.0.0.1\napp A 127.0.0.1\n"+tt.records)
			z.afterUpdate = z.administer("delete app.test A")
			z.refuses(byUpdate, "app.test", "the update was undone", "app.test had no address")
			labtest.Equal(t, "records", z.lookUp("app.test", "HTTPS"), tt.wantRecords)
			labtest.Equal(t, "address", z.lookUp("app.test", "A"), tt.wantAddress)
		})
	}
}

// withHostsFile returns the arguments of unshare that run the binary with a hosts file of its own.
func withHostsFile(t *testing.T, hosts string, args ...string) []string {
	if _, err := try(t, "unshare", "--map-root-user", "--mount", "true"); err != nil {
		unavailable(t, "a mount namespace")
	}
	const script = `mount --bind "$0" /etc/hosts && exec "$@"`
	return append([]string{"--map-root-user", "--mount", "sh", "-c", script, labtest.File(t, "hosts", hosts), binary}, args...)
}

func TestHostsFileHidesNothingFromPublishOrCheck(t *testing.T) {
	z := startDynamicZone(t, "* A 127.0.0.1\nwww CNAME ns")
	const hosts = "127.0.0.1 www.test app.test\n"
	for owner, refusal := range map[string]string{"www.test": "is a CNAME", "app.test": "lives by the wildcard"} {
		args := z.publishArgs(byFile, owner)
		said, _ := try(t, "unshare", withHostsFile(t, hosts, args...)...)
		labtest.Contains(t, said, refusal)
		if _, err := os.Stat(args[len(args)-1]); err == nil {
			t.Errorf("%s was published", owner)
		}
	}

	url := fmt.Sprint("https://app.test:", z.origin.Port)
	check := withHostsFile(t, hosts, "check", "--dns", z.bind, "--ca-file", z.CAFile(), "--timeout", labtest.Patience.String(), url)
	labtest.Contains(t, run(t, "unshare", check...), "app.test is in this machine's hosts file")
}

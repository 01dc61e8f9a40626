package sysdns

import (
	"fmt"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

const resolvConf = `; made by hand
nameserver 127.0.0.53
nameserver bad
nameserver ::1 # v6
search old.test
search Corp.test. lab.test
options edns0 ndots:2
`

func TestResolvConf(t *testing.T) {
	c := ParseResolvConf(resolvConf)
	labtest.Equal(t, "servers", fmt.Sprint(c.Servers), "[127.0.0.53:53 [::1]:53]")
	labtest.Equal(t, "below ndots", fmt.Sprint(c.Candidates("a.b")), "[a.b.corp.test a.b.lab.test a.b]")
	labtest.Equal(t, "at ndots", fmt.Sprint(c.Candidates("a.b.c")), "[a.b.c a.b.c.corp.test a.b.c.lab.test]")
	labtest.Equal(t, "servers of an empty file", fmt.Sprint(ParseResolvConf("").Servers), "[127.0.0.1:53]")
}

const scutil = `DNS configuration

resolver #1
  search domain[0] : home.test
  nameserver[0] : 127.0.0.1

resolver #2
  domain   : corp.test
  nameserver[0] : 127.0.0.2
  nameserver[1] : ::1
  port     : 5300

resolver #3
  domain   : local
  options  : mdns

DNS configuration (for scoped queries)

resolver #1
  domain   : scoped.test
  nameserver[0] : 127.0.0.3
`

func TestScutilGivesSplitDNS(t *testing.T) {
	var c Config
	c.AddScutil(scutil)
	if got, want := fmt.Sprint(c.Split), "map[corp.test:[127.0.0.2:5300 [::1]:5300]]"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func FuzzSystemFiles(f *testing.F) {
	f.Add(resolvConf)
	f.Add(scutil)
	f.Add("127.0.0.1 A.test b.test # c")
	f.Fuzz(func(t *testing.T, text string) {
		c := ParseResolvConf(text)
		c.AddScutil(text)
		for _, name := range c.Candidates("a") {
			if !hostname.IsName(name) || len(c.Servers) == 0 {
				t.Fatalf("candidate %q, servers %v", name, c.Servers)
			}
		}
		for name := range ParseHosts(text) {
			if normal, _ := hostname.Normalize(name); normal != name {
				t.Fatalf("host %q is not normal", name)
			}
		}
	})
}

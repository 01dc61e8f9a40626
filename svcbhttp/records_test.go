package svcbhttp_test

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/svcbhttp"
)

func TestAliasPortAndFailover(t *testing.T) {
	f := newFixture(t)
	impostor := f.Origin(&lab.Origin{Hosts: []string{"pool.test"}})
	good := f.Origin(&lab.Origin{Name: "good", Hosts: []string{"shop.test"}, Handler: http.HandlerFunc(describeRequest)})
	f.Zone(`shop.test HTTPS 0 pool.test
		pool.test A 127.0.0.1
		pool.test HTTPS 1 . port=%d
		pool.test HTTPS 2 . port=%d
		pool.test HTTPS 3 . port=%d`, f.ClosedPort(), impostor.Port, good.Port)
	f.url = "https://Shop.test."
	resp, seen := f.do(f.request("POST", spyOn("hello")))
	labtest.Contains(t, seen, `"hello"`)
	labtest.Lacks(t, seen, "Via")
	labtest.Equal(t, "server name", resp.TLS.ServerName, "shop.test")
}

func TestUpgrade(t *testing.T) {
	f := newFixture(t)
	f.serve("h2", nil)
	resp := f.expectGet("http://site.test:80/", "site")
	labtest.Equal(t, "over TLS", resp.TLS != nil, true)
	labtest.Equal(t, "Host", resp.Header.Get("Seen-Host"), "site.test")
	labtest.Equal(t, "the request's URL", resp.Request.URL.String(), "http://site.test:80/")
}

func TestUpgradeThatCannotWorkIsAnErrorUntilItIsDisabled(t *testing.T) {
	t.Parallel()
	back := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		http.Redirect(w, r, "http://"+r.Host+"/", http.StatusFound)
	})
	for want, securePort := range map[string]func(*fixture) uint16{
		"does not speak TLS": (*fixture).ClosedPort,
		"set DisableUpgrade": func(f *fixture) uint16 { return f.Origin(&lab.Origin{Handler: back}).Port },
	} {
		for _, disabled := range []bool{false, true} {
			f := newSerialFixture(t)
			f.transport.DisableUpgrade = disabled
			plain := f.Origin(&lab.Origin{Name: "plain", Plain: true})
			f.Zone("site.test A 127.0.0.1\n_%d._https.site.test HTTPS 1 site.test port=%d", plain.Port, securePort(f))
			url := fmt.Sprintf("http://site.test:%d/", plain.Port)
			if disabled {
				f.expectGet(url, "plain")
			} else {
				labtest.ErrorContains(t, f.getError(url), want)
			}
		}
	}
}

func TestECH(t *testing.T) {
	t.Parallel()
	for _, protocol := range []string{"h2", "h3"} {
		t.Run(protocol, func(t *testing.T) {
			f := newFixture(t)
			f.transport.TLSClientConfig.MinVersion = tls.VersionTLS12 // which crypto/tls by itself refuses with ECH
			o := f.Origin(&lab.Origin{Name: "site", Protocols: []string{protocol}})
			f.Zone("site.test HTTPS 1 . ipv4hint=127.0.0.1 alpn=%s port=%d ech=%s", protocol, o.Port, f.ECH(o))
			for range 2 { // the second time, the record's key is stale
				resp := f.expectGet("https://site.test", "site")
				labtest.Equal(t, "ECH", resp.TLS.ECHAccepted, true)
				labtest.Equal(t, "ALPN", resp.TLS.NegotiatedProtocol, protocol)
				f.ECH(o)
				f.client.CloseIdleConnections()
			}
			labtest.Equal(t, "the caller's MinVersion", f.transport.TLSClientConfig.MinVersion, tls.VersionTLS12)
		})
	}
}

func TestClientThatVerifiesNothingRecoversFromAStaleECHKey(t *testing.T) {
	t.Parallel()
	for name, o := range map[string]*lab.Origin{
		"TCP":     {Protocols: []string{"h2"}},
		"QUIC":    {Protocols: []string{"h3"}},
		"TLS 1.2": {Protocols: []string{"h2"}, AdjustTLS: func(c *tls.Config) { c.MaxVersion = tls.VersionTLS12 }},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			o.Name = "site"
			f.Origin(o)
			stale := f.ECH(o)
			f.ECH(o)
			f.Zone("site.test HTTPS 1 . ipv4hint=127.0.0.1 alpn=%s no-default-alpn port=%d ech=%s", o.Protocols[0], o.Port, stale)
			noRoots := x509.NewCertPool()
			f.transport.TLSClientConfig = &tls.Config{RootCAs: noRoots, InsecureSkipVerify: true}
			f.expectGet("https://site.test", "site")

			// Whoever checks in a way of their own does not let just any server switch ECH off.
			ownCheck := func(tls.ConnectionState) error { return nil }
			f.client.Transport = &svcbhttp.Transport{
				Resolver:        f.transport.Resolver,
				TLSClientConfig: &tls.Config{RootCAs: noRoots, InsecureSkipVerify: true, VerifyConnection: ownCheck},
				ConnectTimeout:  forever,
			}
			defer f.client.CloseIdleConnections()
			labtest.ErrorContains(t, f.getError("https://site.test"), "unknown authority")
		})
	}
}

func TestAltSvcLastsUntilTheResolverIsFlushed(t *testing.T) {
	f := newFixture(t)
	alternative := f.Origin(&lab.Origin{Name: "alternative", Protocols: []string{"h3"}})
	f.serve("h2", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Alt-Svc", fmt.Sprintf(`h3="%s"`, alternative.Addr))
		io.WriteString(w, "site")
	})
	f.expectGet(f.url, "site")
	f.client.CloseIdleConnections()
	labtest.Equal(t, "protocol", f.expectGet(f.url, "alternative").Proto, "HTTP/3.0")
	f.transport.Resolver.Flush()
	f.expectGet(f.url, "site")
}

func TestTLSClientConfig(t *testing.T) {
	t.Parallel()
	for _, protocol := range []string{"http/1.1", "h2", "h3"} {
		t.Run(protocol, func(t *testing.T) {
			f := newFixture(t)
			o := f.Origin(&lab.Origin{
				Protocols: []string{protocol},
				AdjustTLS: func(c *tls.Config) { c.ClientAuth = tls.RequireAnyClientCert },
				Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
					fmt.Fprint(w, r.TLS.PeerCertificates[0].DNSNames[0], " to ", r.TLS.ServerName)
				}),
			})
			f.Zone("site.test HTTPS 1 . ipv4hint=127.0.0.1 alpn=%s no-default-alpn port=%d", protocol, o.Port)
			cert, err := f.CA.Issue("client.test")
			labtest.Check(t, err)
			config := f.transport.TLSClientConfig
			config.Certificates, config.ServerName = []tls.Certificate{*cert}, "inner.test"
			f.expectGet("https://site.test", "client.test to inner.test")
		})
	}
}

func TestVerifyConnectionCanRefuse(t *testing.T) {
	f := newFixture(t)
	errNotPinned := errors.New("not the pinned key")
	f.transport.TLSClientConfig.VerifyConnection = func(tls.ConnectionState) error { return errNotPinned }
	o := f.Origin(new(lab.Origin))
	labtest.Equal(t, "the cause is found", errors.Is(f.getError("https://"+o.Addr.String()), errNotPinned), true)
}

func TestClientWithoutTLS13GoesWithoutQUICAndECH(t *testing.T) {
	f := newFixture(t)
	f.transport.TLSClientConfig.MaxVersion = tls.VersionTLS12
	needsECH := f.Origin(&lab.Origin{Name: "needs ECH"})
	o := f.Origin(&lab.Origin{Name: "site"})
	f.Zone(`site.test A 127.0.0.1
		site.test HTTPS 1 . port=%d mandatory=ech ech=%s
		site.test HTTPS 2 . alpn=h3,h2 port=%d ech=%s`, needsECH.Port, f.ECH(needsECH), o.Port, f.ECH(o))
	labtest.Equal(t, "version", f.expectGet("https://site.test", "site").TLS.Version, tls.VersionTLS12)
}

func TestDialContext(t *testing.T) {
	t.Parallel()
	const (
		address = "site.test A 127.0.0.1\n"
		toOther = " 1 other.test port=OTHER"
		forPort = "_OWN._https.site.test HTTPS" + toOther
	)
	for name, tt := range map[string]struct {
		zone    string // OWN and OTHER stand for the ports of two servers
		port    string // to dial in place of OWN
		scheme  string // of OWN; "none" is the empty one
		reaches string
	}{
		"no record":                  {zone: address, reaches: "own"},
		"port 443":                   {zone: "*.test HTTPS" + toOther, port: "443", reaches: "other"},
		"a service's name":           {zone: "site.test HTTPS" + toOther, port: "https", reaches: "other"},
		"a record for the port":      {zone: address + forPort, reaches: "other"},
		"a wildcard":                 {zone: address + "*.site.test HTTPS" + toOther, reaches: "own"},
		"a wildcard, and no address": {zone: "*.site.test HTTPS" + toOther, reaches: "other"},
		"a record for QUIC only":     {zone: address + forPort + " alpn=h3 no-default-alpn", reaches: "own"},
		"a scheme":                   {zone: address + "_OWN._foo.site.test SVCB" + toOther, scheme: "foo", reaches: "other"},
		"an empty scheme":            {zone: address + forPort, scheme: "none", reaches: "own"},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			greeter := func(name string) uint16 { return f.TCP(func(conn *net.TCPConn) { io.WriteString(conn, name) }) }
			own, other := greeter("own"), greeter("other")
			f.Zone("other.test A 127.0.0.1\n%s", strings.NewReplacer("OWN", fmt.Sprint(own), "OTHER", fmt.Sprint(other)).Replace(tt.zone))
			if tt.scheme != "" {
				f.transport.Schemes = map[uint16]string{own: strings.TrimPrefix(tt.scheme, "none")}
			}
			conn, err := f.transport.DialContext(f.context(), "tcp", "site.test:"+cmp.Or(tt.port, fmt.Sprint(own)))
			labtest.Check(t, err)
			defer conn.Close()
			greeting, _ := io.ReadAll(conn)
			labtest.Equal(t, "server", string(greeting), tt.reaches)
		})
	}
}

func TestDialContextKeepsToItsNetwork(t *testing.T) {
	f := newFixture(t)
	o := f.Origin(new(lab.Origin))
	f.Zone("site.test HTTPS 1 . ipv4hint=127.0.0.1 alpn=h3 port=%d", o.Port)
	for _, network := range []string{"tcp4", "udp", "udp4"} {
		conn, err := f.transport.DialContext(f.context(), network, "site.test:443")
		labtest.Check(t, err)
		labtest.Equal(t, "peer", conn.RemoteAddr().Network()+" "+conn.RemoteAddr().String(), network[:3]+" "+o.Addr.String())
		labtest.Equal(t, "type", fmt.Sprintf("%T", conn), "*net."+strings.ToUpper(network[:3])+"Conn")
		conn.Close()
	}
	for _, tt := range []struct{ network, address, want string }{
		{"tcp6", "site.test:443", "127.0.0.1 is not an IPv6 address"},
		{"unix", "site.test:443", "unknown network unix"},
		{"tcp", "site.test", "missing port"},
		{"tcp", "site.test:0", "missing port"},
		{"tcp", "site.test:70000", "invalid port"},
		{"tcp", "a b:443", "bad host"},
	} {
		_, err := f.transport.DialContext(f.context(), tt.network, tt.address)
		labtest.ErrorContains(t, err, tt.want)
	}
}

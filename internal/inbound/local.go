package inbound

import (
	"context"
	"encoding/base64"
	"io"
	"math"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/access"
	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/core"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
	"github.com/svcbproxy/svcbproxy/internal/observe/pages"
	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

const (
	pacPath = "/proxy.pac"
	dohPath = "/dns-query"
)

// serveLocal answers a request that is addressed to the proxy itself. An error means that it has not.
func (c call) serveLocal(ctx context.Context, msg *message.Request, client core.HTTPClient) error {
	path := core.LoggedPath(msg.Target)
	c.Entry.Method = core.LoggedMethod(msg.Method)
	c.Entry.Path = path
	switch {
	case c.Client.Refusal != nil:
		return c.Client.Refusal
	case path == pacPath:
		return c.servePAC(msg, client)
	case path == dohPath && c.settings.DoH && c.Client.Secure:
		return c.serveDoH(ctx, msg, client)
	}
	return fault.ErrNotASite
}

// servePAC needs no password, since a browser fetches the file before it knows of the proxy. The file names the proxy as
// the client did.
func (c call) servePAC(msg *message.Request, client core.HTTPClient) error {
	keyword, defaultPort := "PROXY", uint16(httpPort)
	if c.Client.Secure {
		keyword, defaultPort = "HTTPS", httpsPort
	}
	host, port, err := hostname.Split(msg.Host, defaultPort)
	if err != nil {
		return fault.BadRequest.Errorf("%w", err)
	}
	script := pages.PAC(keyword+" "+hostname.Join(host, port), c.settings.PACBypass)
	c.Answer(client, message.Local(http.StatusOK, "application/x-ns-proxy-autoconfig", script))
	return nil
}

// serveDoH answers a DNS query (RFC 8484). Here the proxy is an origin, so it also takes Authorization, and asks with 401.
func (c call) serveDoH(ctx context.Context, msg *message.Request, client core.HTTPClient) error {
	c.Entry.Door = journal.DoorDNS
	if !c.Client.Credentials.Given {
		c.Client.Credentials = access.ParseBasic(msg.Header.Get("Authorization"))
	}
	err := c.Authenticate()
	if fault.Unauthenticated.Has(err) {
		c.challenge(client, err)
		return nil
	}
	if err != nil {
		return err
	}
	query, err := dohQuery(msg)
	if err != nil {
		return err
	}
	return c.settings.Engine.DNS.Serve(ctx, c.Request, query, dohClient{client, c.Entry})
}

// challenge refuses a client as an origin would.
func (c call) challenge(client core.HTTPClient, err error) {
	c.Entry.Status = http.StatusUnauthorized
	resp := refusalResponse(c.Refuse(err))
	resp.Status = http.StatusUnauthorized
	resp.Header.Del("Proxy-Authenticate")
	resp.Header.Set("WWW-Authenticate", basicChallenge)
	client.Respond(resp) //nolint:errcheck // The entry has the first failure, and the connection knows of this one.
}

func dohQuery(msg *message.Request) (query []byte, err error) {
	postsQuery := msg.Method == http.MethodPost && msg.Body != nil && msg.Header.Get("Content-Type") == core.DNSMediaType
	switch {
	case msg.Method == http.MethodGet:
		_, rawQuery, _ := strings.Cut(msg.Target, "?")
		values, _ := url.ParseQuery(rawQuery)
		query, err = base64.RawURLEncoding.DecodeString(strings.TrimRight(values.Get("dns"), "="))
	case postsQuery:
		query, err = io.ReadAll(io.LimitReader(msg.Body, math.MaxUint16))
	}
	if err != nil || len(query) == 0 {
		return nil, fault.BadRequest.Errorf("want GET with ?dns=, or POST with Content-Type %s", core.DNSMediaType)
	}
	return query, nil
}

type dohClient struct {
	http  core.HTTPClient
	entry *journal.Entry
}

// Reply implements core.DNSClient.
func (d dohClient) Reply(reply []byte, ttl time.Duration) error {
	resp := message.Local(http.StatusOK, core.DNSMediaType, string(reply))
	resp.Header.Set("Cache-Control", "private, max-age="+strconv.Itoa(int(ttl.Seconds())))
	d.entry.Status = resp.Status
	return d.http.Respond(resp)
}

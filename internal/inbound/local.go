package proxy

import (
	"cmp"
	"context"
	"encoding/base64"
	"io"
	"math"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
	"github.com/svcbproxy/svcbproxy/internal/observe/pages"
	"github.com/svcbproxy/svcbproxy/internal/wire/message"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

const (
	pacPath = "/proxy.pac"
	dohPath = "/dns-query"
)

// serveOwn answers a request that is addressed to the proxy itself.
func (j *job) serveOwn(ctx context.Context, client responder, req *message.Request) {
	j.entry.Method, j.entry.Path = req.Method, withoutQuery(req.Target)
	var resp *message.Response
	var err error
	switch {
	case j.visitor.refusal != nil:
		err = j.visitor.refusal
	case j.entry.Path == pacPath:
		resp, err = j.pac(req)
	case j.entry.Path == dohPath && j.cfg.DoH && j.visitor.secure:
		resp, err = j.doh(ctx, req)
	default:
		err = fault.BadRequest.Errorf("this port is a proxy, not a web site: give it to your client as its proxy, or use %s", pacPath)
	}
	if resp == nil {
		j.refuseRequest(client, req, err)
		return
	}
	j.answer(client, resp, err)
}

// pac needs no password, since a browser fetches it before it knows of the proxy. It names the proxy as the client did.
func (j *job) pac(req *message.Request) (*message.Response, error) {
	keyword, defaultPort := "PROXY", uint16(httpPort)
	if j.visitor.secure {
		keyword, defaultPort = "HTTPS", httpsPort
	}
	host, port, err := hostname.Split(req.Host, defaultPort)
	if err != nil {
		return nil, fault.BadRequest.Errorf("%w", err)
	}
	return message.Local(http.StatusOK, "application/x-ns-proxy-autoconfig", pages.PAC(keyword+" "+hostname.Join(host, port), j.pacBypass)), nil
}

// doh answers a DNS query (RFC 8484) for a client that runs the SVCB procedure itself (RFC 9460 §3.2). A refusal that
// DoH has its own form for comes as both a response and an error.
func (j *job) doh(ctx context.Context, req *message.Request) (*message.Response, error) {
	j.entry.Door = journal.DoorDNS
	if !j.credentials.given {
		j.credentials = basicCredentials(req.Header.Get("Authorization"))
	}
	if err := j.authenticate(); fault.Unauthenticated.Has(err) {
		challenge := refusal(fault.From(err, nil))
		challenge.Status, challenge.Header["Www-Authenticate"] = http.StatusUnauthorized, challenge.Header["Proxy-Authenticate"]
		delete(challenge.Header, "Proxy-Authenticate")
		return challenge, err
	} else if err != nil {
		return nil, err
	}
	query, err := dohQuery(req)
	if err != nil {
		return nil, err
	}
	var denied error
	reply, ttl, err := j.resolver.Respond(ctx, query, func(name string) bool {
		err := j.checkName(name)
		denied = cmp.Or(denied, err)
		return err == nil
	})
	if err != nil {
		return nil, fault.From(err, fault.BadRequest)
	}
	j.entry.Sent.Store(int64(len(query)))
	j.entry.Received.Store(int64(len(reply)))
	resp := message.Local(http.StatusOK, dnsmsg.MediaType, string(reply))
	resp.Header.Set("Cache-Control", "private, max-age="+strconv.Itoa(int(ttl.Seconds())))
	if dnsmsg.Rcode(reply) != dns.RcodeRefused {
		return resp, nil // a denied target was only left out
	}
	return resp, denied
}

func dohQuery(req *message.Request) (query []byte, err error) {
	switch _, rawQuery, _ := strings.Cut(req.Target, "?"); {
	case req.Method == http.MethodGet:
		values, _ := url.ParseQuery(rawQuery)
		query, err = base64.RawURLEncoding.DecodeString(strings.TrimRight(values.Get("dns"), "="))
	case req.Method == http.MethodPost && req.Body != nil && req.Header.Get("Content-Type") == dnsmsg.MediaType:
		query, err = io.ReadAll(io.LimitReader(req.Body, math.MaxUint16))
	}
	if err != nil || len(query) == 0 {
		return nil, fault.BadRequest.Errorf("want GET with ?dns=, or POST with Content-Type %s", dnsmsg.MediaType)
	}
	return query, nil
}

// checkName judges the names of a DNS answer as a request for the first of them would be. A query has no port unless
// its name has a prefix, so it stands for https.
func (j *job) checkName(name string) error {
	if j.ask.Host != "" {
		return j.CheckEndpoint(&svcbresolve.Endpoint{Via: []string{name}, Port: j.ask.Port})
	}
	_, host, port := hostname.CutPrefix(name)
	return j.admit(svcbresolve.Origin{Host: host, Port: port})
}

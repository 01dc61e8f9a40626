package core

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/access/intercept"
	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/internal/wire/sniff"
)

// Interception says for which hosts the proxy ends TLS, and how.
type Interception struct {
	Hosts     *hostname.Set
	HTTP1Only *hostname.Set     // of those, the ones whose clients are not offered HTTP/2
	Issuer    *intercept.Issuer // nil if there are neither Hosts nor routes
}

// intercept is route for an intercepted host. Only who holds the keys may change, so a tunnel passes through if the proxy
// cannot stand in for its client or for its origin.
func (s *steering) intercept(ctx context.Context, client ClientConn, first sniff.FirstBytes) (*InnerHTTP, error) {
	if reason := s.whyNotHTTPS(first); reason != "" {
		return nil, s.passThrough(ctx, client, first, reason)
	}
	s.discard(s.fallback) // an origin that serves one connection at a time would keep the pool's waiting
	if reason := s.originObstacle(); reason != "" {
		reachable := s.dialFor(ctx, first).wait() == nil // which an origin that has only HTTP/3 is not
		if reachable {
			return nil, s.passThrough(ctx, client, first, reason)
		}
		s.discardDials()
	}
	if s.originChoosesForeignALPN(ctx, first.ALPN) {
		return nil, s.passThrough(ctx, client, first, "of the client's ALPN ids, the origin chooses one that is not HTTP")
	}

	secured, err := s.tunneler.terminateTLS(ctx, client, s.permit.asked.Host, s.protocolsFor(first))
	switch {
	case errors.Is(err, intercept.ErrDeclined):
		return nil, s.passThrough(ctx, client, first, err.Error())
	case err != nil:
		return nil, clientHandshakeFailure(s.permit.request.Entry, s.origin("https"), err)
	}
	client.Conn, client.Early = secured, nil
	protocol := secured.ConnectionState().NegotiatedProtocol
	if protocol == "" {
		return s.routeDecrypted(ctx, client)
	}
	return &InnerHTTP{Client: client, Origin: s.origin("https"), HTTP2: protocol == "h2"}, nil
}

// whyNotHTTPS returns nothing if the first bytes may begin https for the tunnel's host.
func (s *steering) whyNotHTTPS(first sniff.FirstBytes) string {
	offersHTTP := first.ALPN == nil || slices.Contains(first.ALPN, "h2") || slices.Contains(first.ALPN, "http/1.1")
	switch {
	case first.Protocol != sniff.TLS:
		return "the tunnel does not start with a ClientHello"
	case first.Host != "" && first.Host != s.permit.asked.Host:
		return "the ClientHello names another host"
	case !offersHTTP:
		return "the ClientHello offers neither h2 nor http/1.1"
	}
	return ""
}

// originChoosesForeignALPN finds that out with a handshake of its own, if the client offers more than HTTP.
func (s *steering) originChoosesForeignALPN(ctx context.Context, offered []string) bool {
	if !slices.ContainsFunc(offered, isForeignALPN) {
		return false
	}
	conn, err := s.dialWithALPN(ctx, offered, new([]dial.Attempt))
	if err != nil {
		return false
	}
	defer conn.Close()
	return isForeignALPN(conn.Protocol)
}

// httpALPNPrefixes start the ids of HTTP's versions, drafts and forerunners.
var httpALPNPrefixes = []string{"http/", "h2", "h3", "spdy/", "grpc-exp"}

// isForeignALPN reports whether an ALPN id names a protocol other than HTTP.
func isForeignALPN(id string) bool {
	return !slices.ContainsFunc(httpALPNPrefixes, func(prefix string) bool { return strings.HasPrefix(id, prefix) })
}

// originObstacle waits for the proxy's own handshake with the origin, and says why the client's would do better, if it would.
//
// A bad certificate is no such reason: the client is told of it. Nor is a failure that anyone on the path could cause, where
// the client's own ClientHello would show the name that ECH hides.
func (s *steering) originObstacle() string {
	s.preferred.wait() //nolint:errcheck // warmErr has it.
	if demand := s.tunneler.dialer.DemandOf(s.plan.tls.Origin); demand != "" {
		return string(demand)
	}
	handshakeFailed := fault.TLS.Has(s.warmErr) || fault.Timeout.Has(s.warmErr)
	if handshakeFailed && !s.plan.tls.RequireECH {
		return "the proxy's own TLS with the origin failed: " + fault.From(s.warmErr, fault.TLS).Line()
	}
	return ""
}

func (s *steering) passThrough(ctx context.Context, client ClientConn, first sniff.FirstBytes, reason string) error {
	s.permit.request.Entry.NotIntercepted = reason
	return s.relay(ctx, client, first)
}

// protocolsFor returns what to offer the client. If the origin has only HTTP/1.1, the client would have used that in a plain
// tunnel, and HTTP/2 would cost its fields their spelling and order.
func (s *steering) protocolsFor(first sniff.FirstBytes) []string {
	asked := s.permit.asked
	bothSpeakHTTP1 := s.warmed.HTTP1 && slices.Contains(first.ALPN, "http/1.1")
	if bothSpeakHTTP1 || s.tunneler.interception.HTTP1Only.Match(asked.Host, asked.Port) {
		return alpnOnlyHTTP1
	}
	return alpnAnyHTTP
}

// routeDecrypted serves a client whose handshake has named no protocol, as with IMAP or MQTT, but also with many HTTP
// libraries. All but HTTP is relayed over TLS of the proxy's own. That is dialled once the client has been silent for a while,
// in case its server speaks first.
func (s *steering) routeDecrypted(ctx context.Context, client ClientConn) (*InnerHTTP, error) {
	s.fallback = startDial(ctx, s.tunneler.attemptDelay, s.dialTLS)
	first, err := s.readFirstBytes(client, true)
	if err != nil {
		return nil, err
	}
	client.Early = first.Bytes
	if first.Protocol == sniff.HTTP {
		return &InnerHTTP{Client: client, Origin: s.origin("https")}, nil
	}
	s.permit.request.content.serverName = s.permit.asked.Host // in the proxy's own ClientHello
	return nil, s.join(client, s.fallback)
}

// dialTLS connects as a client that offers no ALPN would.
func (s *steering) dialTLS(ctx context.Context, attempts *[]dial.Attempt) (*dial.Conn, error) {
	conn, err := s.dialWithALPN(ctx, []string{}, attempts)
	if err != nil {
		return nil, err
	}
	conn.Protocol = "tls"
	return conn, nil
}

// dialWithALPN opens TLS to the origin, outside the pool.
func (s *steering) dialWithALPN(ctx context.Context, offered []string, attempts *[]dial.Attempt) (*dial.Conn, error) {
	s.warmed.Discard()
	filter := overTCP
	if s.plan.tls.Origin.Scheme == "https" {
		filter = sharingALPN(offered)
	}
	req := s.permit.dialRequest(s.plan.tls, filter)
	req.ALPN, req.Attempts = offered, attempts
	return s.tunneler.dialer.Dial(ctx, &req)
}

package intercept

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"slices"
	"time"
)

const (
	maxLeaves   = 2048
	renewBefore = 24 * time.Hour
	rsaBits     = 2048
	recordAlert = 21 // RFC 8446 §5.1
)

// ErrDeclined marks a ClientHello that the proxy cannot answer. The client has been sent nothing, so its origin still can.
var ErrDeclined = errors.New("the proxy cannot answer this ClientHello")

// Terminate runs the server's side of TLS for host, and offers the protocols in alpn.
func (i *Issuer) Terminate(ctx context.Context, conn net.Conn, host string, alpn []string) (*tls.Conn, error) {
	configFor := func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
		leaf, err := i.leafFor(hello, host)
		if err != nil {
			return nil, err
		}
		// Tickets would be of no use, since this config serves one connection.
		return &tls.Config{Certificates: []tls.Certificate{*leaf}, NextProtos: alpn, SessionTicketsDisabled: true}, nil
	}
	trial := &trialConn{Conn: conn}
	secured := tls.Server(trial, &tls.Config{GetConfigForClient: configFor, SessionTicketsDisabled: true})
	err := secured.HandshakeContext(ctx)
	switch {
	case err == nil:
		return secured, nil
	case !trial.answered:
		return nil, fmt.Errorf("%w: %w", ErrDeclined, err)
	}
	return nil, err
}

// A trialConn keeps back the alert with which crypto/tls refuses a ClientHello.
type trialConn struct {
	net.Conn
	answered bool
}

func (c *trialConn) NetConn() net.Conn { return c.Conn }

func (c *trialConn) Write(p []byte) (int, error) {
	if !c.answered {
		if len(p) == 0 || p[0] == recordAlert {
			return len(p), nil
		}
		c.answered = true
	}
	return c.Conn.Write(p)
}

// leafFor returns a certificate for host that the client can use: with an ECDSA key if possible, and else with RSA.
func (i *Issuer) leafFor(hello *tls.ClientHelloInfo, host string) (*tls.Certificate, error) {
	if !i.Covers(host) {
		return nil, fmt.Errorf("the CA's name constraints leave out %s", host)
	}
	leaf, err := i.leaf(leafKey{host: host})
	if err != nil {
		return nil, err
	}
	if !acceptsSignature(hello, leaf.Leaf.SignatureAlgorithm) {
		return nil, fmt.Errorf("it does not offer %v, with which the CA signs", leaf.Leaf.SignatureAlgorithm)
	}
	if hello.SupportsCertificate(leaf) == nil {
		return leaf, nil
	}
	leaf, err = i.leaf(leafKey{host: host, rsa: true})
	if err != nil {
		return nil, err
	}
	return leaf, hello.SupportsCertificate(leaf)
}

// caSchemes has the names in TLS of the signatures that crypto/x509 makes.
var caSchemes = map[x509.SignatureAlgorithm][]tls.SignatureScheme{
	x509.ECDSAWithSHA256: {tls.ECDSAWithP256AndSHA256},
	x509.ECDSAWithSHA384: {tls.ECDSAWithP384AndSHA384},
	// Clients leave these out of their lists, and verify them all the same.
	x509.ECDSAWithSHA512: {tls.ECDSAWithP521AndSHA512, tls.ECDSAWithP384AndSHA384},
	x509.SHA256WithRSA:   {tls.PKCS1WithSHA256, tls.PSSWithSHA256},
}

// acceptsSignature is false for a client that says it cannot verify a certificate with this signature.
func acceptsSignature(hello *tls.ClientHelloInfo, signature x509.SignatureAlgorithm) bool {
	schemes, known := caSchemes[signature]
	if !known || len(hello.SignatureSchemes) == 0 {
		return true
	}
	return slices.ContainsFunc(schemes, func(s tls.SignatureScheme) bool { return slices.Contains(hello.SignatureSchemes, s) })
}

type leafKey struct {
	host string
	rsa  bool
}

func (i *Issuer) leaf(key leafKey) (*tls.Certificate, error) {
	cached, ok := i.leaves.Get(key)
	if ok && time.Until(cached.Leaf.NotAfter) > renewBefore {
		return cached, nil
	}
	cert, err := i.issue(key)
	if err == nil {
		i.leaves.Put(key, cert, 1)
	}
	return cert, err
}

func (i *Issuer) issue(key leafKey) (*tls.Certificate, error) {
	if !key.rsa {
		return i.Issue(key.host)
	}
	private, err := i.rsaKey()
	if err != nil {
		return nil, err
	}
	return i.IssueForKey(private, key.host)
}

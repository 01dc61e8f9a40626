package dial

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"

	"github.com/svcbproxy/svcbproxy/internal/dns/ech"
	"github.com/svcbproxy/svcbproxy/internal/fault"
)

// handshakeWithECH connects to an endpoint that has ECH configs, and recovers from a rejection as RFC 9849 §6.1.6 says.
func (d *Dialer) handshakeWithECH(ctx context.Context, req *Request, conn *Conn) error {
	conn.ECH = ECHAccepted
	rejection, err := d.offerECH(ctx, req, conn, conn.Endpoint.ECH)
	if rejection == nil {
		return err
	}
	if rejection.newConfigs != nil {
		conn.ECH = ECHRetried
		rejection, err = d.offerECH(ctx, req, conn, rejection.newConfigs)
		if rejection == nil {
			return err
		}
	}
	if rejection.newConfigs != nil {
		return fault.TLS.Errorf("the server rejected the record's ECH key, and then the key that it had offered itself")
	}
	conn.ECH = ECHDisabled
	if err := d.handshake(ctx, req, conn, nil); err != nil {
		return fmt.Errorf("the server switched ECH off, and the handshake without it failed: %w", err)
	}
	return nil
}

// An echRejection is a server's word that it does not take an ECH key, given under a valid certificate for the public name.
type echRejection struct {
	newConfigs []byte // an ECHConfigList; nil if the server has none that we can use, which switches ECH off
}

// offerECH makes one handshake with ECH. It returns a rejection, an error, or neither if conn is connected.
func (d *Dialer) offerECH(ctx context.Context, req *Request, conn *Conn, list []byte) (*echRejection, error) {
	err := d.handshake(ctx, req, conn, list)
	if err == nil {
		return nil, nil
	}
	if rejected, ok := errors.AsType[*tls.ECHRejectionError](err); ok {
		return readRetryConfigs(rejected.RetryConfigList)
	}

	publicName := ech.PublicName(list)
	if fault.TLS.Has(err) && conn.Transport == TCP {
		old, proofErr := d.lacksTLS13(ctx, req, conn.Route, publicName)
		if old {
			return &echRejection{}, nil
		}
		if fault.Certificate.Has(proofErr) {
			return nil, fault.Certificate.Errorf("the handshake with ECH failed (%w), and ECH cannot be switched off "+
				"without a valid certificate for its public name %s: %w", err, publicName, proofErr)
		}
	}
	return nil, explainECHFailure(err, publicName, req.Plan.Origin.Host)
}

func readRetryConfigs(list []byte) (*echRejection, error) {
	if len(list) == 0 {
		return &echRejection{}, nil
	}
	configs, err := ech.Usable(list)
	switch {
	case errors.Is(err, ech.ErrMalformed):
		return nil, fault.TLS.Errorf("the server rejected the ECH key, and its new configs cannot be read: %w", err)
	case len(configs) == 0:
		return &echRejection{}, nil
	}
	return &echRejection{newConfigs: ech.List(configs...)}, nil
}

// lacksTLS13 reports whether the holder of a certificate for the public name negotiates an earlier version of TLS.
//
// With ECH, crypto/tls offers only TLS 1.3, and such a server then refuses with an alert that anyone could forge. So this
// sends the outer ClientHello that the RFC expects. It offers TLS 1.3 too, which makes a forced downgrade fail.
func (d *Dialer) lacksTLS13(ctx context.Context, req *Request, route Route, publicName string) (bool, error) {
	stream, err := d.openStream(ctx, req, route)
	if err != nil {
		return false, err
	}
	outer := tls.Client(stream, d.publicNameConfig(req, publicName))
	defer outer.Close()
	if err := outer.HandshakeContext(ctx); err != nil {
		return false, err
	}
	return outer.ConnectionState().Version < tls.VersionTLS13, nil
}

// explainECHFailure names ECH in the failure of a handshake that offered it, since the user has not asked for it.
func explainECHFailure(err error, publicName, host string) error {
	mismatch, isMismatch := errors.AsType[x509.HostnameError](err)
	switch {
	case isMismatch && mismatch.Host == host: // ECH has worked
		return err
	case isMismatch:
		return fmt.Errorf("the server rejected the ECH key of the HTTPS record, and has no certificate for its public name: %w", err)
	case fault.TLS.Has(err), fault.Certificate.Has(err), errors.Is(err, errSilentInHandshake):
		return fmt.Errorf("the handshake with ECH, under the public name %s, failed: %w", publicName, err)
	}
	return err
}

package socks

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"strings"
	"testing"
)

// authenticate accepts the credentials in goodPassword, and no others.
func authenticate(user, password string) error {
	if user != "me" || password != "pw" {
		return errors.New("wrong password")
	}
	return nil
}

// What clients send.
const (
	offerNoAuth   = "\x05\x01\x00"
	offerPassword = "\x05\x01\x02"
	offerBoth     = "\x05\x02\x00\x02"
	goodPassword  = "\x01\x02me\x02pw"
	badPassword   = "\x01\x02me\x02no"
	connectToName = "\x05\x01\x00\x03\x06a.test\x01\xbb"

	socks4Connect  = "\x04\x01\x00\x50\x7f\x00\x00\x01" // up to the user id
	socks4aConnect = "\x04\x01\x00\x50\x00\x00\x00\x09\x00a.test\x00"
)

// What the server sends.
const (
	selectNoAuth   = "\x05\x00"
	selectPassword = "\x05\x02"
	selectNone     = "\x05\xff"
	authSuccess    = "\x01\x00"
	authFailure    = "\x01\x01"
	zeroAddress    = "\x00\x01\x00\x00\x00\x00\x00\x00" // the end of a reply, from RSV on
	socks4Rejected = "\x00\x5b\x00\x00\x00\x00\x00\x00"
)

// handshake runs Accept on a client's bytes, and also returns what the client was sent.
func handshake(input string, auth Authenticator) (req Request, sent string, err error) {
	var out strings.Builder
	req, err = Accept(bufio.NewReader(strings.NewReader(input)), &out, auth)
	return req, out.String(), err
}

func TestAcceptReadsTheRequest(t *testing.T) {
	associateIPv6 := "\x05\x03\x00\x04" + strings.Repeat("\x00", 15) + "\x01\x00\x01"
	toName := Request{Version: 5, Command: Connect, Host: "a.test", Port: 443}
	for name, tt := range map[string]struct {
		input    string
		auth     Authenticator
		want     Request
		wantSent string
	}{
		"CONNECT":           {offerNoAuth + connectToName, nil, toName, selectNoAuth},
		"UDP ASSOCIATE":     {offerNoAuth + associateIPv6, nil, Request{5, UDPAssociate, "::1", 1}, selectNoAuth},
		"password":          {offerBoth + goodPassword + connectToName, authenticate, toName, selectPassword + authSuccess},
		"needless password": {offerPassword + badPassword + connectToName, nil, toName, selectPassword + authSuccess},
		"SOCKS4":            {socks4Connect + "me\x00", nil, Request{4, Connect, "127.0.0.1", 80}, ""},
		"SOCKS4a":           {socks4aConnect, nil, Request{4, Connect, "a.test", 80}, ""},
	} {
		req, sent, err := handshake(tt.input, tt.auth)
		if err != nil || req != tt.want || sent != tt.wantSent {
			t.Errorf("%s: got %+v, %v, and sent %q; want %+v and %q", name, req, err, sent, tt.want, tt.wantSent)
		}
	}
}

func TestAcceptRefuses(t *testing.T) {
	bindToName := "\x05\x02" + connectToName[2:]
	for _, tt := range []struct {
		input             string
		auth              Authenticator
		wantErr, wantSent string
	}{
		{offerNoAuth, authenticate, "no authentication", selectNone},
		{offerBoth + badPassword, authenticate, "wrong password", selectPassword + authFailure},
		{offerNoAuth + bindToName, nil, "command 2", selectNoAuth + "\x05\x07" + zeroAddress},
		{offerNoAuth + "\x05\x01\x00\x07", nil, "address type 7", selectNoAuth + "\x05\x08" + zeroAddress},
		{socks4Connect + "\x00", authenticate, "no authentication", socks4Rejected},
		{socks4Connect + strings.Repeat("x", 300), nil, "255 bytes", socks4Rejected},
	} {
		_, sent, err := handshake(tt.input, tt.auth)
		if !strings.Contains(fmt.Sprint(err), tt.wantErr) || sent != tt.wantSent {
			t.Errorf("%q: got %v and sent %q; want %s and %q", tt.input, err, sent, tt.wantErr, tt.wantSent)
		}
	}
}

func FuzzAccept(f *testing.F) {
	f.Add([]byte(offerBoth+goodPassword+connectToName), true)
	f.Add([]byte(socks4aConnect), false)
	f.Fuzz(func(t *testing.T, data []byte, needsPassword bool) {
		var auth Authenticator
		if needsPassword {
			auth = authenticate
		}
		req, _, err := handshake(string(data), auth)
		if err != nil {
			return
		}
		bypassedAuth := needsPassword && !bytes.Contains(data, []byte(goodPassword))
		if bypassedAuth || len(req.Host) > 255 {
			t.Fatalf("%q was accepted as %+v", data, req)
		}
	})
}

func FuzzDatagram(f *testing.F) {
	f.Add([]byte("\x00\x00\x00\x03\x06a.test\x00\x35payload"))
	f.Fuzz(func(t *testing.T, packet []byte) {
		d, err := ParseDatagram(packet)
		if err != nil {
			return
		}
		again, err := ParseDatagram(d.Append(nil))
		isFragment := packet[2] != 0
		roundTrips := err == nil && again.Port == d.Port && bytes.Equal(again.Payload, d.Payload)
		if isFragment || !roundTrips {
			t.Fatalf("%q gave %+v, then %+v, %v", packet, d, again, err)
		}
	})
}

package socks

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
)

func onlyMe(user, password string) error {
	if user != "me" || password != "pw" {
		return errors.New("wrong")
	}
	return nil
}

const (
	greeting = "\x05\x01\x00"
	login    = "\x05\x02\x00\x02\x01\x02me\x02pw"
	toName   = "\x05\x01\x00\x03\x06a.test\x01\xbb"
)

func TestAccept(t *testing.T) {
	const nowhere = "\x00\x01\x00\x00\x00\x00\x00\x00"
	for _, tt := range []struct {
		in          string
		auth        Authenticator
		want, wrote string
	}{
		{greeting + toName, nil, "{5 1 a.test 443}", "\x05\x00"},
		{greeting + "\x05\x03\x00\x04" + strings.Repeat("\x00", 15) + "\x01\x00\x01", nil, "{5 3 ::1 1}", "\x05\x00"},
		{login + toName, onlyMe, "{5 1 a.test 443}", "\x05\x02\x01\x00"},
		{"\x05\x01\x02\x01\x01x\x01y" + toName, nil, "{5 1 a.test 443}", "\x05\x02\x01\x00"},
		{"\x04\x01\x00\x50\x7f\x00\x00\x01me\x00", nil, "{4 1 127.0.0.1 80}", ""},
		{"\x04\x01\x00\x50\x00\x00\x00\x09\x00a.test\x00", nil, "{4 1 a.test 80}", ""},

		{greeting, onlyMe, "no authentication", "\x05\xff"},
		{strings.Replace(login, "pw", "no", 1), onlyMe, "wrong", "\x05\x02\x01\x01"},
		{greeting + "\x05\x02" + toName[2:], nil, "command 2", "\x05\x00\x05\x07" + nowhere},
		{greeting + "\x05\x01\x00\x07", nil, "address type 7", "\x05\x00\x05\x08" + nowhere},
		{"\x04\x01\x00\x50\x7f\x00\x00\x01\x00", onlyMe, "no authentication", "\x00\x5b\x00\x00\x00\x00\x00\x00"},
		{"\x04\x01\x00\x50\x7f\x00\x00\x01" + strings.Repeat("x", 300), nil, "255 bytes", "\x00\x5b\x00\x00\x00\x00\x00\x00"},
	} {
		var out bytes.Buffer
		req, err := Accept(bufio.NewReader(strings.NewReader(tt.in)), &out, tt.auth)
		got := fmt.Sprint(req)
		if err != nil {
			got = err.Error()
		}
		if !strings.Contains(got, tt.want) || out.String() != tt.wrote {
			t.Errorf("%q: got %s and wrote %q; want %s and %q", tt.in, got, out.String(), tt.want, tt.wrote)
		}
	}
}

func FuzzAccept(f *testing.F) {
	f.Add([]byte(login+toName), true)
	f.Add([]byte("\x04\x01\x00\x50\x00\x00\x00\x09\x00a.test\x00"), false)
	f.Fuzz(func(t *testing.T, data []byte, guarded bool) {
		var auth Authenticator
		if guarded {
			auth = onlyMe
		}
		req, err := Accept(bufio.NewReader(bytes.NewReader(data)), io.Discard, auth)
		if err == nil && (len(req.Host) > 255 || guarded && !bytes.Contains(data, []byte("\x02me\x02pw"))) {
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
		if again, err := ParseDatagram(d.Append(nil)); err != nil || packet[2] != 0 || again.Port != d.Port || !bytes.Equal(again.Payload, d.Payload) {
			t.Fatalf("%q gave %+v, then %+v, %v", packet, d, again, err)
		}
	})
}

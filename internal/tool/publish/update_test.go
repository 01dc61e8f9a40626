package publish

import (
	"fmt"
	"net"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

const keyFile = "# for the factory\nkey \"Factory\" {\n\talgorithm hmac-sha256;\n\tsecret \"c2Vj//8=\";\n};\n"

// answerSignedWith answers one query, with a signature made from the secret. An empty secret gives no signature.
func answerSignedWith(secret string) func(*net.TCPConn) {
	return func(conn *net.TCPConn) {
		framed := &dns.Conn{Conn: conn}
		query, _ := framed.ReadMsg()
		reply := new(dns.Msg).SetReply(query)
		wire, _ := reply.Pack()
		if secret != "" {
			tsig := query.IsTsig()
			reply.SetTsig(tsig.Hdr.Name, tsig.Algorithm, tsigFudge, time.Now().Unix())
			wire, _, _ = dns.TsigGenerate(reply, secret, tsig.MAC, false)
		}
		framed.Write(wire)
	}
}

func TestReplyMustBeSignedWithTheKey(t *testing.T) {
	key, err := parseKey(keyFile)
	labtest.Check(t, err)
	l := labtest.New(t)
	for secret, wantErr := range map[string]string{"": "not signed", "b3RoZXI=": "bad signature", key.secret: "<nil>"} {
		updater := Updater{Server: fmt.Sprint("127.0.0.1:", l.TCP(answerSignedWith(secret))), Key: key}
		_, err := updater.Get(t.Context(), dnsmsg.Question{Name: "a.test", Type: dns.TypeHTTPS})
		labtest.Contains(t, fmt.Sprint(err), wantErr)
	}
}

func FuzzKey(f *testing.F) {
	f.Add(keyFile)
	f.Add("hmac-sha512:name:c2Vj\n")
	f.Fuzz(func(t *testing.T, text string) {
		key, err := parseKey(text)
		if err != nil {
			return
		}
		if key.secret == "" || !dns.IsFqdn(key.name) {
			t.Fatalf("%q gave %+v", text, key)
		}
	})
}

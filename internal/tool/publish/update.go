package publish

import (
	"context"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/base/textfile"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
)

const (
	updateTimeout = 10 * time.Second
	tsigFudge     = 300 // seconds of clock skew allowed (RFC 8945 §10)
)

// A Key is a TSIG key.
type Key struct{ name, algorithm, secret string }

var (
	keyComment     = regexp.MustCompile(`(?m)(?:^|\s)(?:#|//).*$`)
	bindKeyName    = regexp.MustCompile(`(?i)\bkey\s+"?([^\s"{]+)"?\s*\{`)
	bindKeyField   = regexp.MustCompile(`(?i)\b(algorithm|secret)\s+"?([^\s";]+)"?\s*;`)
	tsigAlgorithms = []string{dns.HmacSHA256, dns.HmacSHA384, dns.HmacSHA512, dns.HmacSHA224, dns.HmacSHA1}
)

// ReadKey reads a key file as tsig-keygen writes it, or one line of ALGORITHM:NAME:SECRET.
func ReadKey(path string) (Key, error) {
	_, err := parseKey(path)
	if err == nil { // the key itself was given in place of its path
		return Key{}, errors.New("put the key in a file, and give its name: other users can read a command line")
	}
	text, err := textfile.Read(path)
	if err != nil {
		return Key{}, err
	}
	key, err := parseKey(text)
	if err != nil {
		return Key{}, fmt.Errorf("%s: %w", path, err)
	}
	return key, nil
}

func parseKey(text string) (Key, error) {
	key := keyFields(keyComment.ReplaceAllString(text, ""))
	_, validName := dns.IsDomainName(key.name)
	secret, err := base64.StdEncoding.DecodeString(key.secret)
	validSecret := err == nil && len(secret) > 0
	if !validName || !validSecret {
		return Key{}, errors.New("want one key as tsig-keygen writes it, or ALGORITHM:NAME:SECRET with the secret in base64")
	}
	key.name = dns.CanonicalName(key.name)
	key.algorithm = dns.CanonicalName(key.algorithm)
	if !slices.Contains(tsigAlgorithms, key.algorithm) {
		return Key{}, errors.New("the algorithm must be hmac-sha256, -sha384, -sha512, -sha224 or -sha1")
	}
	return key, nil
}

// keyFields finds the fields of a key in either form, without checking them. A missing field is empty.
func keyFields(text string) Key {
	statements := bindKeyName.FindAllStringSubmatch(text, -1)
	if len(statements) != 1 {
		parts := strings.Split(strings.TrimSpace(text), ":")
		if len(parts) != 3 {
			return Key{}
		}
		return Key{algorithm: parts[0], name: parts[1], secret: parts[2]}
	}
	key := Key{name: statements[0][1]}
	for _, match := range bindKeyField.FindAllStringSubmatch(text, -1) {
		field, value := match[1], match[2]
		if strings.EqualFold(field, "secret") {
			key.secret = value
		} else {
			key.algorithm = value
		}
	}
	return key
}

// An Updater is an Output that changes a zone with RFC 2136 updates. It also reads through signed queries to the same
// server, which is the only way to learn the true TTL (§7).
type Updater struct {
	Server string // host:port
	Zone   string // empty to ask the server
	Key    Key
}

// exchange signs and sends a query or an update, and returns the reply if it is signed and reports success.
func (u Updater) exchange(ctx context.Context, msg *dns.Msg) (*dns.Msg, error) {
	client := dns.Client{Net: "tcp", Timeout: updateTimeout, TsigSecret: map[string]string{u.Key.name: u.Key.secret}}
	msg.SetTsig(u.Key.name, u.Key.algorithm, tsigFudge, time.Now().Unix())
	reply, _, err := client.ExchangeContext(ctx, msg, u.Server)
	var signature *dns.TSIG
	if reply != nil {
		signature = reply.IsTsig()
	}
	// A refusal of the key comes with err set too, and says more than err does.
	if signature != nil && signature.Error != 0 {
		return nil, fmt.Errorf("%s refuses the TSIG key: %s", u.Server, dns.RcodeToString[int(signature.Error)])
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", u.Server, err)
	}
	queriedNewName := reply.Rcode == dns.RcodeNameError && msg.Opcode != dns.OpcodeUpdate
	if reply.Rcode != dns.RcodeSuccess && !queriedNewName {
		return nil, fmt.Errorf("%s answered %s", u.Server, dns.RcodeToString[reply.Rcode])
	}
	if signature == nil { // miekg/dns verifies a signature only if there is one
		return nil, fmt.Errorf("the reply from %s is not signed", u.Server)
	}
	return reply, nil
}

func (u Updater) query(ctx context.Context, name string, rrType uint16) (*dns.Msg, error) {
	msg := new(dns.Msg).SetQuestion(name+".", rrType)
	msg.RecursionDesired = false
	return u.exchange(ctx, msg)
}

// Get implements Output.
func (u Updater) Get(ctx context.Context, q dnsmsg.Question) (set []dnsmsg.Record, err error) {
	reply, err := u.query(ctx, q.Name, q.Type)
	if err != nil {
		return nil, err
	}
	for _, rr := range reply.Answer {
		header := rr.Header()
		if header.Rrtype != q.Type || !strings.EqualFold(header.Name, q.Name+".") {
			continue
		}
		data, err := wireRDATA(rr)
		if err == nil {
			set = append(set, dnsmsg.Record{Question: q, TTL: header.Ttl, Data: data})
		}
	}
	return set, nil
}

// wireRDATA returns a record's data in wire format, which miekg/dns gives only through the generic form of RFC 3597.
func wireRDATA(rr dns.RR) ([]byte, error) {
	var generic dns.RFC3597
	if err := generic.ToRFC3597(rr); err != nil {
		return nil, err
	}
	return hex.DecodeString(generic.Rdata)
}

// Put implements Output. It reads the RRset back, since a server ignores an addition beside a CNAME and still
// reports success (RFC 2136 §3.4.2.2).
func (u Updater) Put(ctx context.Context, q dnsmsg.Question, set []dnsmsg.Record) error {
	zone, err := u.zoneOf(ctx, q.Name)
	if err != nil {
		return err
	}
	msg := new(dns.Msg).SetUpdate(zone + ".")
	msg.RemoveRRset([]dns.RR{set[0].RR()})
	for _, r := range set {
		msg.Insert([]dns.RR{r.RR()})
	}
	if _, err := u.exchange(ctx, msg); err != nil {
		return err
	}
	published, err := u.Get(ctx, q)
	if err == nil && !sameRRset(published, set) {
		return fmt.Errorf("%s took the update but does not serve it; is %s a CNAME?", u.Server, q.Name)
	}
	return err
}

// zoneOf returns the zone that holds a name: u.Zone, or else the owner of the SOA record that the server gives for it.
func (u Updater) zoneOf(ctx context.Context, name string) (string, error) {
	if u.Zone != "" {
		if !hostname.Within(name, u.Zone) {
			return "", fmt.Errorf("%s is not in the zone %s", name, u.Zone)
		}
		return u.Zone, nil
	}
	reply, err := u.query(ctx, name, dns.TypeSOA)
	if err != nil {
		return "", err
	}
	for _, rr := range slices.Concat(reply.Answer, reply.Ns) {
		zone := strings.TrimSuffix(strings.ToLower(rr.Header().Name), ".")
		if rr.Header().Rrtype == dns.TypeSOA && hostname.Within(name, zone) {
			return zone, nil
		}
	}
	return "", fmt.Errorf("%s does not say which zone holds %s; give it with --zone", u.Server, name)
}

// Commit implements Output.
func (Updater) Commit(context.Context) error { return nil }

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
	keyComment   = regexp.MustCompile(`(?m)(?:^|\s)(?:#|//).*$`)
	bindKeyName  = regexp.MustCompile(`(?i)\bkey\s+"?([^\s"{]+)"?\s*\{`)
	bindKeyField = regexp.MustCompile(`(?i)\b(algorithm|secret)\s+"?([^\s";]+)"?\s*;`)
	algorithms   = []string{dns.HmacSHA256, dns.HmacSHA384, dns.HmacSHA512, dns.HmacSHA224, dns.HmacSHA1}
)

// ReadKey reads a key file as tsig-keygen writes it, or one line of ALGORITHM:NAME:SECRET.
func ReadKey(path string) (Key, error) {
	if _, err := parseKey(path); err == nil {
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
	var key Key
	text = keyComment.ReplaceAllString(text, "")
	if names := bindKeyName.FindAllStringSubmatch(text, -1); len(names) == 1 {
		key.name = names[0][1]
		for _, field := range bindKeyField.FindAllStringSubmatch(text, -1) {
			if strings.EqualFold(field[1], "secret") {
				key.secret = field[2]
			} else {
				key.algorithm = field[2]
			}
		}
	} else if parts := strings.Split(strings.TrimSpace(text), ":"); len(parts) == 3 {
		key = Key{algorithm: parts[0], name: parts[1], secret: parts[2]}
	}
	secret, err := base64.StdEncoding.DecodeString(key.secret)
	if _, isName := dns.IsDomainName(key.name); !isName || err != nil || len(secret) == 0 {
		return Key{}, errors.New("want one key as tsig-keygen writes it, or ALGORITHM:NAME:SECRET with the secret in base64")
	}
	key.name, key.algorithm = dns.CanonicalName(key.name), dns.CanonicalName(key.algorithm)
	if !slices.Contains(algorithms, key.algorithm) {
		return Key{}, errors.New("the algorithm must be hmac-sha256, -sha384, -sha512, -sha224 or -sha1")
	}
	return key, nil
}

// An Updater is an Output that changes a zone with RFC 2136 updates. It also reads through signed queries to the same
// server, which is the only way to learn the true TTL (§7).
type Updater struct {
	Server string // host:port
	Zone   string // empty to ask the server
	Key    Key
}

func (u Updater) exchange(ctx context.Context, msg *dns.Msg) (*dns.Msg, error) {
	client := dns.Client{Net: "tcp", Timeout: updateTimeout, TsigSecret: map[string]string{u.Key.name: u.Key.secret}}
	reply, _, err := client.ExchangeContext(ctx, msg.SetTsig(u.Key.name, u.Key.algorithm, tsigFudge, time.Now().Unix()), u.Server)
	switch {
	case reply != nil && reply.IsTsig() != nil && reply.IsTsig().Error != 0:
		return nil, fmt.Errorf("%s refuses the TSIG key: %s", u.Server, dns.RcodeToString[int(reply.IsTsig().Error)])
	case err != nil:
		return nil, fmt.Errorf("%s: %w", u.Server, err)
	case reply.Rcode != dns.RcodeSuccess && (reply.Rcode != dns.RcodeNameError || msg.Opcode == dns.OpcodeUpdate):
		return nil, fmt.Errorf("%s answered %s", u.Server, dns.RcodeToString[reply.Rcode])
	case reply.IsTsig() == nil: // miekg/dns verifies a signature only if there is one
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
		var generic dns.RFC3597
		if header := rr.Header(); header.Rrtype == q.Type && strings.EqualFold(header.Name, q.Name+".") && generic.ToRFC3597(rr) == nil {
			data, _ := hex.DecodeString(generic.Rdata)
			set = append(set, dnsmsg.Record{Question: q, TTL: header.Ttl, Data: data})
		}
	}
	return set, nil
}

// Put implements Output. It reads the set back, since a server ignores an addition beside a CNAME and reports success.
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
	if err == nil && !sameSet(published, set) {
		return fmt.Errorf("%s took the update but does not serve it; is %s a CNAME?", u.Server, q.Name)
	}
	return err
}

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
		if zone := strings.TrimSuffix(strings.ToLower(rr.Header().Name), "."); rr.Header().Rrtype == dns.TypeSOA && hostname.Within(name, zone) {
			return zone, nil
		}
	}
	return "", fmt.Errorf("%s does not say which zone holds %s; give it with --zone", u.Server, name)
}

// Commit implements Output.
func (Updater) Commit(context.Context) error { return nil }

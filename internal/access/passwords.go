package access

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"net/netip"
	"regexp"
	"runtime"
	"strings"
	"sync/atomic"

	"github.com/tg123/go-htpasswd"

	"github.com/svcbproxy/svcbproxy/internal/base/lru"
	"github.com/svcbproxy/svcbproxy/internal/base/textfile"
	"github.com/svcbproxy/svcbproxy/internal/fault"
)

// maxClients is of how many addresses the right logins are remembered.
const maxClients = 1 << 16

// ErrNoPassword refuses a client that needs a password and gave none.
var ErrNoPassword = fault.Unauthenticated.Errorf("this proxy needs a user name and password")

var errWrong = fault.Unauthenticated.Errorf("wrong user name or password")

var hashParsers = []htpasswd.PasswdParser{htpasswd.AcceptBcrypt, htpasswd.AcceptMd5, htpasswd.AcceptSha, htpasswd.AcceptCryptSha}

// wholeHash is stricter than the library, which takes a damaged hash and then matches nothing, or panics.
var wholeHash = regexp.MustCompile(`^(?:` + strings.Join([]string{
	`\$2[abxy]\$(?:0[4-9]|[12]\d|3[01])\$[./\w]{53}`,
	`\$(?:apr1|1)\$[^$\s[:^ascii:]]{0,8}\$[./\w]{22}`,
	`\{SHA\}[+/\w]{27}=`,
	`\$[56]\$(?:rounds=[1-9]\d{3,8}\$)?[^$=\s[:^ascii:]]{1,16}\$(?:[./\w]{43}){1,2}`,
}, "|") + `)$`)

// Passwords checks users against an htpasswd file. A password is hashed the slow way only until it has been right once.
type Passwords struct {
	users    map[string]*user
	decoy    htpasswd.EncodedPasswd // hashed for unknown users, so that timing does not tell who exists
	key      []byte
	hashing  chan struct{} // a semaphore, so that hashing leaves processors for traffic
	clients  *lru.Cache[netip.Addr, *digestSet]
	throttle *throttle
}

type user struct {
	stored   string
	hash     htpasswd.EncodedPasswd
	verified atomic.Pointer[digest]
	outdated atomic.Pointer[digest] // a password that open tunnels have, and that no longer matches
}

func (u *user) remembers(sum digest) bool { return u != nil && holds(&u.verified, sum) }

func holds(memo *atomic.Pointer[digest], sum digest) bool {
	held := memo.Load()
	return held != nil && *held == sum
}

// A digest is a fast keyed hash of a name and a password. It also covers the hash in the file, so that it stops
// matching when the password is changed there.
type digest = [sha256.Size]byte

// A digestSet has the credentials that were right from one client.
type digestSet = lru.Cache[digest, struct{}]

// LoadPasswords reads an htpasswd file.
func LoadPasswords(path string) (*Passwords, error) {
	text, err := textfile.Passwords.Read(path)
	if err != nil {
		return nil, err
	}
	return parsePasswords(path, text)
}

func parsePasswords(path, text string) (*Passwords, error) {
	p := &Passwords{
		users:    map[string]*user{},
		key:      []byte(rand.Text()),
		clients:  lru.New[netip.Addr, *digestSet](maxClients),
		throttle: newThrottle(),
		hashing:  make(chan struct{}, max(1, runtime.GOMAXPROCS(0)/2)),
	}
	for i, line := range strings.Split(text, "\n") {
		line = strings.TrimSpace(line)
		if line == "" || line[0] == '#' {
			continue
		}
		name, rest, _ := strings.Cut(line, ":")
		encoded, _, _ := strings.Cut(rest, ":") // a comment may follow
		name = strings.TrimSpace(name)
		hash := parseHash(strings.TrimSpace(encoded))
		if name == "" || hash == nil {
			return nil, fmt.Errorf("%s:%d: want USER:HASH, with a bcrypt, apr1 or SHA hash (htpasswd -B makes one)", path, i+1)
		}
		if p.users[name] != nil {
			return nil, fmt.Errorf("%s:%d: the user %q is listed twice", path, i+1, name)
		}
		p.users[name] = &user{stored: encoded, hash: hash}
		p.decoy = hash
	}
	return p, nil
}

// Empty reports whether the file lists no user.
func (p *Passwords) Empty() bool { return len(p.users) == 0 }

// Has reports whether the file lists the user.
func (p *Passwords) Has(name string) bool { return p.users[name] != nil }

// Inherit takes over what old knows of clients, before p is used: a reload must neither forgive a guesser, nor lock out
// those who share its address.
func (p *Passwords) Inherit(old *Passwords) {
	if p == nil || old == nil {
		return
	}
	p.key, p.clients, p.throttle = old.key, old.clients, old.throttle
	for name, u := range p.users {
		if before := old.users[name]; before != nil {
			u.verified.Store(before.verified.Load()) // which matches nothing if the hash has changed
		}
	}
}

// parseHash drops the library's errors, which repeat the hash.
func parseHash(encoded string) htpasswd.EncodedPasswd {
	if !wholeHash.MatchString(encoded) {
		return nil
	}
	for _, parse := range hashParsers {
		if hash, err := parse(encoded); hash != nil && err == nil {
			return hash
		}
	}
	return nil
}

// Check checks a password that came from an address.
func (p *Passwords) Check(from netip.Addr, name, password string) error {
	sum := p.digestOf(name, password)

	// A client that is being throttled learns nothing, unless it has shown this very password before: one guesser
	// behind a NAT must not lock out the people who are already at work there.
	known := p.knownFrom(from)
	if _, isKnown := known.Get(sum); isKnown {
		return nil
	}
	if err := p.verify(newLogin(from, name, sum), p.users[name], password); err != nil {
		return err
	}
	known.Put(sum, struct{}{}, 1)
	return nil
}

func (p *Passwords) digestOf(name, password string) digest {
	mac := hmac.New(sha256.New, p.key)
	fmt.Fprintf(mac, "%d:%s%d:%s", len(name), name, len(password), password)
	if u := p.users[name]; u != nil {
		fmt.Fprint(mac, u.stored)
	}
	return digest(mac.Sum(nil))
}

func (p *Passwords) knownFrom(from netip.Addr) *digestSet {
	key := clientKey(from)
	known, ok := p.clients.Get(key)
	if !ok {
		known = lru.New[digest, struct{}](2*len(p.users) + 2)
		p.clients.Put(key, known, 1)
	}
	return known
}

// verify takes a nil user for a name that is not listed.
func (p *Passwords) verify(l login, u *user, password string) error {
	if err := p.throttle.refusal(l); err != nil {
		return err
	}
	if u.remembers(l.credentials) {
		return nil
	}
	p.hashing <- struct{}{}
	defer func() { <-p.hashing }()
	if err := p.throttle.refusal(l); err != nil { // it may have come to that during the wait
		return err
	}
	switch {
	case u.remembers(l.credentials): // a browser opens many connections at once
		return nil
	case u != nil && u.hash.MatchesPassword(password):
		u.verified.Store(&l.credentials)
		return nil
	case u == nil && p.decoy != nil:
		p.decoy.MatchesPassword(password)
	}
	p.throttle.noteWrong(l)
	return errWrong
}

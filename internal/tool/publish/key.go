package publish

import (
	"encoding/base64"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/base/textfile"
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
	text, err := textfile.Keys.Read(path)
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

package launch

import (
	"bytes"
	"context"
	"crypto/sha1"
	"crypto/x509"
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"unicode/utf16"

	"github.com/svcbproxy/svcbproxy/internal/base/certauth"
	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
)

const (
	trustStore         = "javax.net.ssl.trustStore"
	trustStorePassword = "changeit" // the one that Java's own store has
)

// javaOptionVariables are in rising order of precedence. Every JVM reads the first.
var javaOptionVariables = []string{"JAVA_TOOL_OPTIONS", "JDK_JAVA_OPTIONS", "_JAVA_OPTIONS"}

var (
	javaOption = regexp.MustCompile(`(?:[^\s'"]|'[^']*'|"[^"]*")+`)
	javaQuoted = regexp.MustCompile(`'([^']*)'|"([^"]*)"`)
)

// javaVariables puts our properties after the user's options, and takes out those of the user that would beat them.
func (p Proxy) javaVariables(user Environment) []Variable {
	ours := p.javaProperties()
	isOurs := func(option string) bool {
		name := parseProperty(option).Name
		return slices.ContainsFunc(ours, func(property Variable) bool { return property.Name == name })
	}
	var variables []Variable
	for i, name := range javaOptionVariables {
		options := javaOption.FindAllString(user.Get(name), -1)
		if i > 0 && !slices.ContainsFunc(options, isOurs) {
			continue
		}
		options = slices.DeleteFunc(options, isOurs)
		if i == 0 {
			for _, property := range ours {
				options = append(options, "-D"+property.Name+"="+quoteForJava(property.Value))
			}
		}
		variables = append(variables, Variable{name, strings.Join(options, " ")})
	}
	return variables
}

func (p Proxy) javaProperties() []Variable {
	host, port := p.Addr.Addr().String(), fmt.Sprint(p.Addr.Port())
	properties := []Variable{
		{"http.proxyHost", host}, {"http.proxyPort", port},
		{"https.proxyHost", host}, {"https.proxyPort", port},
		{"http.nonProxyHosts", nonProxyHosts(p.Direct)},
	}
	if p.Files.Java == "" {
		return properties
	}
	return append(properties,
		Variable{trustStore, p.Files.Java},
		Variable{trustStore + "Type", "JKS"},
		Variable{trustStore + "Password", trustStorePassword},
	)
}

// nonProxyHosts writes the items of no_proxy as Java's patterns, which have neither networks nor ports.
func nonProxyHosts(items []string) string {
	var patterns []string
	for _, item := range items {
		name, _ := hostname.CutScope(item)
		_, addrErr := netip.ParseAddr(item)
		switch {
		case addrErr == nil || item == "*":
			patterns = append(patterns, hostname.Bracket(item))
		case !strings.ContainsAny(item, "/:"):
			patterns = append(patterns, name, "*."+name)
		}
	}
	return strings.Join(patterns, "|")
}

// quoteForJava quotes a value for the JVM, which knows both kinds of quotes and no escapes.
func quoteForJava(value string) string {
	if !strings.ContainsAny(value, " \t\r\n'\"") {
		return value
	}
	return `"` + strings.ReplaceAll(value, `"`, `"'"'"`) + `"`
}

// parseProperty reads -DNAME=VALUE. Any other option gives the zero Variable.
func parseProperty(option string) Variable {
	property, isProperty := strings.CutPrefix(javaQuoted.ReplaceAllString(option, "$1$2"), "-D")
	if !isProperty {
		return Variable{}
	}
	name, value, _ := strings.Cut(property, "=")
	return Variable{name, value}
}

// javaProperty returns the value that the environment gives a system property, or "".
func (e Environment) javaProperty(name string) (value string) {
	for _, variable := range javaOptionVariables {
		for _, option := range javaOption.FindAllString(e.Get(variable), -1) {
			property := parseProperty(option)
			if property.Name == name {
				value = property.Value
			}
		}
	}
	return value
}

// javaProxy returns the URL of the proxy that the environment gives Java, or "".
func (e Environment) javaProxy() string {
	for _, scheme := range []struct{ name, defaultPort string }{{"https", "443"}, {"http", "80"}} {
		host, port := e.javaProperty(scheme.name+".proxyHost"), e.javaProperty(scheme.name+".proxyPort")
		if port == "" {
			port = scheme.defaultPort
		}
		if host != "" {
			return "http://" + net.JoinHostPort(strings.Trim(host, "[]"), port)
		}
	}
	return ""
}

// javaRoots returns the roots in a trust store that the user has chosen. Only Java can read every kind of store.
func (e Environment) javaRoots(ctx context.Context) ([]*x509.Certificate, error) {
	store := e.javaProperty(trustStore)
	isFromBundle := filepath.Base(store) == javaStoreName // the PEM file beside it has the same roots
	if store == "" || isFromBundle {
		return nil, nil
	}
	keytool := "keytool"
	if home := e.Get("JAVA_HOME"); home != "" {
		keytool = filepath.Join(home, "bin", keytool)
	}
	list := exec.CommandContext(ctx, keytool, "-list", "-rfc", "-keystore", store)
	list.Stdin = strings.NewReader(e.javaProperty(trustStore+"Password") + "\n") // other users can read a command line
	if storeType := e.javaProperty(trustStore + "Type"); storeType != "" {
		list.Args = append(list.Args, "-storetype", storeType)
	}
	listing, err := list.Output()
	if err != nil {
		return nil, fmt.Errorf("keytool cannot list %s: %w", store, err)
	}
	return certauth.ParseCertificates(store, listing)
}

// encodeJKS returns a trust store in the JKS format, which every Java reads.
func encodeJKS(roots []*x509.Certificate) []byte {
	const magic, version, trustedCertificate = 0xfeedfeed, 2, 2
	var store bytes.Buffer
	writeInt := func(n uint32) { store.Write(binary.BigEndian.AppendUint32(nil, n)) }
	writeString := func(s string) {
		store.Write(binary.BigEndian.AppendUint16(nil, uint16(len(s))))
		store.WriteString(s)
	}
	writeInt(magic)
	writeInt(version)
	writeInt(uint32(len(roots)))
	for i, root := range roots {
		writeInt(trustedCertificate)
		writeString(fmt.Sprint("root-", i))
		store.Write(make([]byte, 8)) // the time at which it was added
		writeString("X.509")
		writeInt(uint32(len(root.Raw)))
		store.Write(root.Raw)
	}

	// The format ends with a digest of the password, a fixed phrase and the entries.
	var salt []byte
	for _, unit := range utf16.Encode([]rune(trustStorePassword)) {
		salt = binary.BigEndian.AppendUint16(salt, unit)
	}
	digest := sha1.Sum(slices.Concat(salt, []byte("Mighty Aphrodite"), store.Bytes()))
	return append(store.Bytes(), digest[:]...)
}

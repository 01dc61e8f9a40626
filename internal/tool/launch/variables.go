package launch

import (
	"cmp"
	"fmt"
	"net/netip"
	"runtime"
	"slices"
	"strconv"
	"strings"
)

// An Environment is a process's variables, each as NAME=VALUE.
type Environment []string

// A Variable is one that is to be set.
type Variable struct{ Name, Value string }

// Get returns a variable's value, or "".
func (e Environment) Get(name string) string {
	for _, entry := range e {
		key, value, _ := strings.Cut(entry, "=")
		if sameName(key, name) {
			return value
		}
	}
	return ""
}

// With returns the environment with the variables set.
func (e Environment) With(variables []Variable) Environment {
	e = slices.Clone(e)
	for _, v := range variables {
		e = slices.DeleteFunc(e, func(entry string) bool {
			key, _, _ := strings.Cut(entry, "=")
			return sameName(key, v.Name)
		})
		e = append(e, v.Name+"="+v.Value)
	}
	return e
}

func sameName(a, b string) bool {
	return a == b || runtime.GOOS == "windows" && strings.EqualFold(a, b)
}

// The variables that tools read. A tool's own variable beats its configuration file, which would beat the common ones.
var (
	proxyVariables = []string{
		"https_proxy", "HTTPS_PROXY", "http_proxy", "HTTP_PROXY", "all_proxy", "ALL_PROXY",
		"npm_config_https_proxy", "npm_config_proxy", "PIP_PROXY", "CARGO_HTTP_PROXY",
	}
	noProxyVariables = []string{"no_proxy", "NO_PROXY", "npm_config_noproxy"}
	rootsVariables   = []string{
		"SSL_CERT_FILE", "CURL_CA_BUNDLE", "GIT_SSL_CAINFO", "REQUESTS_CA_BUNDLE", "NODE_EXTRA_CA_CERTS",
		"npm_config_cafile", "PIP_CERT", "CARGO_HTTP_CAINFO",
	}
)

// spellings returns a variable's name, and its name in capitals if the user has set that, since npm reads both.
func (e Environment) spellings(name string) []string {
	capitals := strings.ToUpper(name)
	if strings.HasPrefix(name, "npm_") && e.Get(capitals) != "" {
		return []string{name, capitals}
	}
	return []string{name}
}

// A Proxy is what tools must know to use one.
type Proxy struct {
	Addr   netip.AddrPort
	Direct []string // hosts to reach without it, as no_proxy lists them
	Files  Files
}

// URL returns the value for https_proxy.
func (p Proxy) URL() string { return "http://" + p.Addr.String() }

// Variables returns what to set in the user's environment. Applying it to its own result changes nothing more.
func (p Proxy) Variables(user Environment) []Variable {
	var variables []Variable
	set := func(names []string, value string) {
		for _, name := range names {
			for _, spelling := range user.spellings(name) {
				variables = append(variables, Variable{spelling, value})
			}
		}
	}
	set(proxyVariables, p.URL())
	set(noProxyVariables, strings.Join(p.Direct, ","))
	if p.Files.PEM != "" {
		set(rootsVariables, p.Files.PEM)
	}
	if p.Files.Wget != "" {
		variables = append(variables, Variable{wgetrcVariable, p.Files.Wget})
	}
	return slices.Concat(variables, p.nodeVariables(user), gitSetting(user, "http.proxy", p.URL()), p.javaVariables(user))
}

// gitSetting returns the variables that beat a key of git's configuration files. It keeps the user's other keys.
func gitSetting(user Environment, key, value string) []Variable {
	count, _ := strconv.Atoi(user.Get("GIT_CONFIG_COUNT"))
	count = min(max(count, 0), len(user)) // each key needs variables of its own
	index := count
	for i := range count {
		if strings.EqualFold(user.Get(fmt.Sprint("GIT_CONFIG_KEY_", i)), key) {
			index = i
		}
	}
	return []Variable{
		{"GIT_CONFIG_COUNT", strconv.Itoa(max(count, index+1))},
		{fmt.Sprint("GIT_CONFIG_KEY_", index), key},
		{fmt.Sprint("GIT_CONFIG_VALUE_", index), value},
	}
}

// NoProxy returns the hosts that the user's tools reach without a proxy.
func (e Environment) NoProxy() []string {
	list := cmp.Or(e.Get("no_proxy"), e.Get("NO_PROXY"))
	return strings.Fields(strings.ReplaceAll(list, ",", " "))
}

package main

import (
	"cmp"
	"os"
	"path/filepath"
	"slices"

	"github.com/svcbproxy/svcbproxy/bench/internal/child"
)

const (
	proxyAddress = "127.0.0.1:3128"
	// reverseHTTPAddress is where a reverse proxy takes HTTP. On proxyAddress it relays TCP to the tunnels' origin.
	reverseHTTPAddress = "127.0.0.1:3180"
)

// A proxy is a program to measure, as it would be set up for speed.
type proxy struct {
	name      string
	args      []string
	config    string // written to the file "config"
	cores     string // for taskset; empty means proxyCore
	reverse   bool   // its destinations are configured, so clients name none
	socksOnly bool
}

// svcbproxy runs with rules, the address guard, metrics and the page's history on.
var svcbproxy = proxy{name: "svcbproxy", args: []string{
	"./svcbproxy", "--access-log=off", "--ca-file=ca.pem", "--clients=127.0.0.0/8", "--private=deny", "--allow-net=127.0.0.1",
	"--deny=*.ads.test,tracker.test", "--allow=*.test,127.0.0.1",
}}

// withArgs returns a variant of the proxy with more arguments.
func (p proxy) withArgs(name string, args ...string) proxy {
	p.name, p.args = name, slices.Concat(p.args, args)
	return p
}

// withWrapper returns a variant of the proxy that is started by another command.
func (p proxy) withWrapper(name string, wrapper ...string) proxy {
	p.name, p.args = name, slices.Concat(wrapper, p.args)
	return p
}

// withCores returns a variant of the proxy that runs on other cores.
func (p proxy) withCores(name, cores string) proxy {
	p.name, p.cores = name, cores
	return p
}

// tunnelProtocol is what to use for a workload that leaves the choice open.
func (p proxy) tunnelProtocol() tunnelProtocol {
	if p.socksOnly {
		return socks5
	}
	return httpConnect
}

var squid = proxy{name: "Squid", args: []string{"squid", "-N", "-f", "config"}, config: `
http_port 127.0.0.1:3128
http_access allow all
cache deny all
cache_mem 0
access_log none
cache_log /dev/null
pid_filename none
pinger_enable off
netdb_filename none
visible_hostname bench
max_filedescriptors 19000
`}

var tinyproxy = proxy{name: "tinyproxy", args: []string{"tinyproxy", "-d", "-c", "config"}, config: `
Listen 127.0.0.1
Port 3128
MaxClients 9000
Timeout 600
LogLevel Critical
`}

var dante = proxy{name: "Dante", socksOnly: true, args: []string{"danted", "-n", "-p", "dante.pid", "-f", "config"}, config: `
logoutput: /dev/null
internal: 127.0.0.1 port = 3128
external: 127.0.0.1
clientmethod: none
socksmethod: none
user.privileged: root
user.unprivileged: nobody
client pass { from: 0/0 to: 0/0 }
socks pass { from: 0/0 to: 0/0 }
`}

// microsocks has no switch for its log.
var microsocks = proxy{
	name:      "microsocks",
	socksOnly: true,
	args:      []string{"sh", "-c", "exec microsocks -i 127.0.0.1 -p 3128 2>/dev/null"},
}

var haproxy = proxy{name: "HAProxy", reverse: true, args: []string{"haproxy", "-db", "-f", "config"}, config: `
global
    maxconn 8500
    maxpipes 64
    tune.pipesize 1048576
defaults
    timeout connect 5s
    timeout client 10m
    timeout server 10m
listen tunnel
    bind 127.0.0.1:3128
    option splice-response
    server origin 127.0.0.1:443
listen web
    bind 127.0.0.1:3180
    mode http
    http-reuse always
    server origin 127.0.0.1:80
`}

func (p proxy) start(dir string) (*child.Process, error) {
	if err := os.WriteFile(filepath.Join(dir, "config"), []byte(p.config), 0o644); err != nil {
		return nil, err
	}
	// Squid keeps these after it is killed, and will not start beside them.
	leftovers, _ := filepath.Glob("/dev/shm/*")
	for _, path := range append(leftovers, filepath.Join(dir, "access.log")) {
		if err := os.RemoveAll(path); err != nil {
			return nil, err
		}
	}
	// The raised GOGC is meant for the load generator only.
	pinned := []string{"env", "-u", "GOGC", "taskset", "-c", cmp.Or(p.cores, proxyCore)}
	return child.Start(dir, proxyAddress, slices.Concat(pinned, p.args)...)
}

package config

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/outbound/parent"
	"github.com/svcbproxy/svcbproxy/internal/outbound/routing"
)

// checkNotEmpty catches an unset shell variable, as in --htpasswd "$FILE", which would otherwise switch a guard off.
func checkNotEmpty(value string) error {
	if value == "" {
		return errors.New("the value is empty")
	}
	return nil
}

func parseAddr(text string) (netip.Addr, error) {
	addr, err := netip.ParseAddr(text)
	if err != nil {
		return addr, fmt.Errorf("%.60q is not an IP address", text)
	}
	return addr.Unmap(), nil
}

// parseListenAddress also takes *:PORT for every interface, and a port alone, which opens nothing to other machines.
func parseListenAddress(address string) (string, error) {
	if isPort(address) {
		return net.JoinHostPort("127.0.0.1", address), nil
	}
	host, port, _ := net.SplitHostPort(address)
	_, addrErr := netip.ParseAddr(host)
	_, nameErr := hostname.Normalize(host)
	isHost := host == "" || host == "*" || addrErr == nil || nameErr == nil
	if !isHost || !isPort(port) {
		return "", fmt.Errorf("%.60q is not HOST:PORT, as in 127.0.0.1:3128 or [::1]:3128", address)
	}
	if host == "*" {
		return ":" + port, nil
	}
	return address, nil
}

func isPort(text string) bool {
	_, err := strconv.ParseUint(text, 10, 16)
	return err == nil
}

func parseAdminAddress(address string) (string, error) {
	if logKeywords[strings.ToLower(address)] == "off" {
		return "off", nil
	}
	if address == "0" { // it looks like off, and would be any free port
		return "", errors.New("write off for no admin port, or 127.0.0.1:0 for any free port")
	}
	address, err := parseListenAddress(address)
	if err != nil {
		return "", fmt.Errorf("%w, or off", err)
	}
	return address, nil
}

func checkPattern(pattern string) error {
	network, _ := netip.ParsePrefix(pattern)
	if network.IsValid() {
		return fmt.Errorf("%s is a network, and this takes hosts; see --clients, --allow-net and --deny-net", pattern)
	}
	return new(hostname.Set).Add(pattern)
}

func checkBypass(item string) error {
	_, err := hostname.NewBypass(item)
	return err
}

func checkRoute(route string) error {
	_, err := routing.Parse(route)
	return err
}

func checkParent(url string) error {
	_, err := parent.ParseList(url)
	return err
}

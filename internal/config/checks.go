package config

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/outbound/parent"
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

func checkAddress(address string) error {
	_, port, _ := net.SplitHostPort(address)
	if _, err := strconv.ParseUint(port, 10, 16); err != nil {
		return fmt.Errorf("%.60q is not HOST:PORT, as in 127.0.0.1:3128", address)
	}
	return nil
}

func checkAdmin(address string) error {
	if address == "off" {
		return nil
	}
	if err := checkAddress(address); err != nil {
		return fmt.Errorf("%w, or off", err)
	}
	return nil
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

func checkParent(url string) error {
	if url == "direct" {
		return nil
	}
	_, err := parent.Parse(url)
	return err
}

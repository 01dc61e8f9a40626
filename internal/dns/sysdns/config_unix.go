//go:build !windows

package sysdns

import (
	"context"
	"os"
	"os/exec"
	"runtime"
	"time"
)

func hostsFile() string { return "/etc/hosts" }

func readConfig() (Config, error) {
	if runtime.GOOS == "darwin" {
		return readDarwinConfig()
	}
	name, _ := os.Hostname() // without one, there is no default search domain
	return ReadGlibc("/", Process{Hostname: name, LookupEnv: os.LookupEnv})
}

// readDarwinConfig asks scutil, since macOS keeps a VPN's resolvers in its dynamic store and not in a file. If that
// fails there are no servers: addresses still come from the operating system, and no query can leak past a VPN.
func readDarwinConfig() (Config, error) {
	text, err := readOptional("/etc/resolv.conf")
	file := parseResolvConf(text, Process{LookupEnv: os.LookupEnv})
	config := Config{Search: file.Search, NDots: file.NDots, Native: true}

	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	output, _ := exec.CommandContext(ctx, "/usr/sbin/scutil", "--dns").Output()
	config.SetScutil(string(output))
	return config, err
}

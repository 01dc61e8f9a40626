//go:build !windows

package sysdns

import (
	"context"
	"os/exec"
	"runtime"
	"time"
)

func hostsFile() string { return "/etc/hosts" }

func readConfig() (Config, error) {
	text, err := readOptional("/etc/resolv.conf")
	config := ParseResolvConf(text)
	if runtime.GOOS == "darwin" {
		config.Native = true
		ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
		defer cancel()
		// macOS keeps a VPN's resolvers in its dynamic store, not in a file. If scutil fails, addresses still resolve
		// through the operating system.
		output, err := exec.CommandContext(ctx, "/usr/sbin/scutil", "--dns").Output()
		if err == nil {
			config.AddScutil(string(output))
		}
	}
	return config, err
}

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
		// A VPN's resolvers are in the dynamic store, not in any file. Without them addresses still resolve natively.
		if output, err := exec.CommandContext(ctx, "/usr/sbin/scutil", "--dns").Output(); err == nil {
			config.AddScutil(string(output))
		}
	}
	return config, err
}

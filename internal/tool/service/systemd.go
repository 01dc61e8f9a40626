package service

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"unicode"

	"github.com/svcbproxy/svcbproxy/internal/tool/service/host"
)

const (
	unitName   = "svcbproxy.service"
	unitHeader = `# Written by "svcbproxy service install", which replaces this file. Add to it with "systemctl --user edit svcbproxy".`
)

// unitFormat takes the command line. It has no sandbox, since a user's manager often cannot make one.
const unitFormat = unitHeader + `
[Unit]
Description=svcbproxy, a forward proxy that routes by HTTPS records
Documentation=man:svcbproxy-service-install(1)
StartLimitIntervalSec=0

[Service]
Type=exec
ExecStart=%s
ExecReload=/bin/sh -c "kill -HUP $MAINPID"
SyslogIdentifier=svcbproxy
Restart=on-failure
RestartSec=3
# SIGTERM would drain, and hold up the logout.
KillSignal=SIGINT
TimeoutStopSec=5

[Install]
WantedBy=default.target
`

// systemd runs the proxy as a user unit.
type systemd struct {
	host *host.Host
	dir  folder
}

func (s systemd) definition() string {
	return filepath.Join(s.host.ConfigDir, "systemd", "user", unitName)
}

func (systemd) log() string { return "journalctl --user-unit svcbproxy" }

func (s systemd) check(ctx context.Context) error {
	if err := s.systemctl(ctx, "show", "--property=Version"); err != nil {
		return fmt.Errorf("there is no systemd user session, as in a container or after su; "+
			"log in as the user on the desktop or over SSH, or have something else start \"svcbproxy serve\": %w", err)
	}
	_, err := os.Lstat(s.definition())
	if err == nil && !s.hasOurUnit() {
		return fmt.Errorf("svcbproxy did not write %s, and leaves it alone; move it away first", s.definition())
	}
	return nil
}

func (s systemd) hasOurUnit() bool {
	unit, _ := os.ReadFile(s.definition())
	return strings.HasPrefix(string(unit), `# Written by "svcbproxy service install"`)
}

func (s systemd) register(ctx context.Context, program string) error {
	unit := fmt.Sprintf(unitFormat, execStart(program, "service", "run", string(s.dir)))
	if err := host.WriteFile(s.definition(), []byte(unit)); err != nil {
		return err
	}
	// With its path, systemd finds the unit also if only this shell has XDG_CONFIG_HOME. Enabling reloads the units.
	return s.systemctl(ctx, "enable", s.definition())
}

func (s systemd) unregister(ctx context.Context) error {
	var disableErr error
	if s.startsAtLogin(ctx) {
		disableErr = s.systemctl(ctx, "disable", unitName)
	}
	removeErr := host.Remove(s.definition())
	_ = s.systemctl(ctx, "reset-failed", unitName) // it fails unless the unit has
	return errors.Join(disableErr, removeErr, s.systemctl(ctx, "daemon-reload"))
}

func (s systemd) startsAtLogin(ctx context.Context) bool {
	return s.hasOurUnit() && s.systemctl(ctx, "is-enabled", unitName) == nil
}

func (s systemd) start(ctx context.Context, _ string) error {
	return s.systemctl(ctx, "start", unitName)
}

func (s systemd) stop(ctx context.Context) error {
	loadState, err := s.host.Run(ctx, "systemctl", "--user", "show", "--property=LoadState", "--value", unitName)
	isUnknown := strings.TrimSpace(loadState) == "not-found" && !s.dir.isRunning()
	if err != nil || isUnknown {
		return err
	}
	return s.systemctl(ctx, "stop", unitName)
}

func (s systemd) systemctl(ctx context.Context, args ...string) error {
	_, err := s.host.Run(ctx, "systemctl", append([]string{"--user"}, args...)...)
	return err
}

// execStart returns a command line in the syntax of systemd.service(5).
func execStart(words ...string) string {
	// systemd refuses a program whose path has one of these, however it is quoted.
	isRefused := func(r rune) bool { return strings.ContainsRune(`"'\`, r) || unicode.IsControl(r) }
	if strings.ContainsFunc(words[0], isRefused) {
		words = append([]string{"/bin/sh", "-c", `exec "$0" "$@"`}, words...)
	}
	quoted := make([]string, len(words))
	for i, word := range words {
		if i == 0 {
			word = ":" + word // this prefix switches off the expansion of $
		}
		quoted[i] = quoteForSystemd(word)
	}
	return strings.Join(quoted, " ")
}

func quoteForSystemd(word string) string {
	var quoted strings.Builder
	for _, b := range []byte(word) {
		switch {
		case b == '%':
			quoted.WriteString("%%")
		case b == '"' || b == '\\':
			quoted.Write([]byte{'\\', b})
		case b < ' ' || b > '~':
			fmt.Fprintf(&quoted, `\x%02x`, b)
		default:
			quoted.WriteByte(b)
		}
	}
	return `"` + quoted.String() + `"`
}

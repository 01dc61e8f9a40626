package service

import (
	"context"
	"encoding/xml"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/tool/service/host"
)

const agentLabel = "io.github.svcbproxy"

// agentFormat takes the label, the program, the service's folder and the log. launchd stops an agent with SIGTERM,
// which drains, so ExitTimeOut bounds the wait.
const agentFormat = xml.Header + `<!DOCTYPE plist PUBLIC "-//Apple//DTD PLIST 1.0//EN" "http://www.apple.com/DTDs/PropertyList-1.0.dtd">
<plist version="1.0">
<dict>
	<key>Label</key><string>%[1]s</string>
	<key>ProgramArguments</key>
	<array><string>%[2]s</string><string>service</string><string>run</string><string>%[3]s</string></array>
	<key>RunAtLoad</key><true/>
	<key>KeepAlive</key><dict><key>SuccessfulExit</key><false/></dict>
	<key>ExitTimeOut</key><integer>2</integer>
	<key>ProcessType</key><string>Interactive</string>
	<key>StandardOutPath</key><string>%[4]s</string>
	<key>StandardErrorPath</key><string>%[4]s</string>
</dict>
</plist>
`

// disabledAgent matches the agent's line in the output of "launchctl print-disabled". Before macOS 13 the word is true.
var disabledAgent = regexp.MustCompile(`"` + regexp.QuoteMeta(agentLabel) + `" => (?:disabled|true)`)

// launchd runs the proxy as an agent in the user's graphical session.
type launchd struct {
	host *host.Host
	dir  folder
}

func (l launchd) definition() string {
	return filepath.Join(l.host.Home, "Library", "LaunchAgents", agentLabel+".plist")
}

func (l launchd) log() string { return filepath.Join(l.host.Home, "Library", "Logs", "svcbproxy.log") }

func (l launchd) domain() string { return fmt.Sprint("gui/", l.host.UID) }

func (l launchd) target() string { return l.domain() + "/" + agentLabel }

func (l launchd) check(ctx context.Context) error {
	if err := l.launchctl(ctx, "print", l.domain()); err != nil {
		return fmt.Errorf("the user is not logged in on the desktop, where launchd runs agents: %w", err)
	}
	return nil
}

func (l launchd) register(ctx context.Context, program string) error {
	log, err := openLog(l.log()) // launchd would make it readable by all
	if err != nil {
		return err
	}
	log.Close()
	agent := fmt.Sprintf(agentFormat, agentLabel, escapeXML(program), escapeXML(string(l.dir)), escapeXML(l.log()))
	if err := host.WriteFile(l.definition(), []byte(agent)); err != nil {
		return err
	}
	return l.launchctl(ctx, "enable", l.target())
}

func (l launchd) unregister(context.Context) error { return host.Remove(l.definition()) }

func (l launchd) startsAtLogin(ctx context.Context) bool {
	if _, err := os.Stat(l.definition()); err != nil {
		return false
	}
	overrides, _ := l.host.Run(ctx, "launchctl", "print-disabled", l.domain())
	return !disabledAgent.MatchString(overrides)
}

func (l launchd) start(ctx context.Context, _ string) error {
	return l.launchctl(ctx, "bootstrap", l.domain(), l.definition())
}

// stop waits until launchd has forgotten the agent. Until then, bootstrap would fail.
func (l launchd) stop(ctx context.Context) error {
	isGone := func() bool { return l.launchctl(ctx, "print", l.target()) != nil }
	if isGone() {
		return nil
	}
	bootoutErr := l.launchctl(ctx, "bootout", l.target()) // it may fail with "Operation now in progress"
	err := poll(ctx, stopTimeout, isGone)
	if err != nil && bootoutErr != nil {
		return bootoutErr
	}
	return err
}

func (l launchd) launchctl(ctx context.Context, args ...string) error {
	_, err := l.host.Run(ctx, "launchctl", args...)
	return err
}

func escapeXML(text string) string {
	var escaped strings.Builder
	_ = xml.EscapeText(&escaped, []byte(text)) // a Builder takes every write
	return escaped.String()
}

func openLog(path string) (*os.File, error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return nil, err
	}
	return os.OpenFile(path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
}

package interop

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// A firefox is the user's Firefox, with the profile that it chooses itself, driven through its Marionette protocol.
type firefox struct {
	t       *testing.T
	conn    net.Conn
	replies *bufio.Reader
}

// firefoxPatience is the limit for its start, and for each command. A busy machine takes longer than labtest waits.
const firefoxPatience = 3 * time.Minute

// prefs are Firefox's settings, by their names in about:config.
type prefs map[string]any

// firefoxPAC is the setting "Automatic proxy configuration URL".
func firefoxPAC(url string) prefs {
	return prefs{"network.proxy.type": 2, "network.proxy.autoconfig_url": url}
}

// firefoxProxy is the setting "Manual proxy configuration", with only the given fields of "http", "ssl" and "socks".
func firefoxProxy(address string, fields ...string) prefs {
	host, digits, _ := net.SplitHostPort(address)
	port, _ := strconv.Atoi(digits)
	settings := prefs{"network.proxy.type": 1, "network.proxy.http": "", "network.proxy.ssl": "", "network.proxy.socks": ""}
	for _, field := range fields {
		settings["network.proxy."+field], settings["network.proxy."+field+"_port"] = host, port
	}
	return settings
}

// startFirefox needs a desktop on which ca install has made the profile. The browser ends with the test.
func startFirefox(t *testing.T, settings prefs) *firefox {
	profile := filepath.Join(os.Getenv("HOME"), ".mozilla/firefox/svcbproxy.default")
	// Marionette would otherwise change dozens of settings, and the tests are about what users get.
	userJS := fmt.Sprintln(`user_pref("remote.prefs.recommended", false); user_pref("marionette.port", 0);`)
	// These only make it start sooner.
	userJS += fmt.Sprintln(`user_pref("browser.startup.page", 0); user_pref("browser.startup.homepage_override.mstone", "ignore");
		user_pref("browser.newtabpage.enabled", false); user_pref("browser.newtab.preload", false);
		user_pref("browser.preonboarding.enabled", false); user_pref("datareporting.policy.dataSubmissionEnabled", false);
		user_pref("dom.ipc.processPrelaunch.enabled", false);`)
	for name, value := range settings {
		userJS += fmt.Sprintf("user_pref(%q, %#v);\n", name, value)
	}
	labtest.Check(t, os.WriteFile(filepath.Join(profile, "user.js"), []byte(userJS), 0o600))
	labtest.Check(t, os.RemoveAll(filepath.Join(profile, "prefs.js"))) // the settings of the start before
	portFile := filepath.Join(profile, "MarionetteActivePort")
	labtest.Check(t, os.RemoveAll(portFile))

	t.Setenv("MOZ_DISABLE_AUTO_SAFE_MODE", "1") // each run ends with a kill, which is quicker than a shutdown
	start(t, "firefox-esr", "--headless", "--marionette", "--remote-allow-system-access")
	deadline := time.Now().Add(firefoxPatience)
	conn, err := net.Dial("tcp", "127.0.0.1:"+awaitContent(t, portFile, deadline))
	labtest.Check(t, err)
	f := &firefox{t, conn, bufio.NewReader(conn)}
	t.Cleanup(func() { conn.Close() })
	conn.SetDeadline(deadline)
	f.receive(new(any)) // its greeting
	_, failure := f.call("WebDriver:NewSession", map[string]bool{"acceptInsecureCerts": false})
	labtest.Equal(t, "the failure of a new session", failure, "")
	return f
}

func awaitContent(t *testing.T, file string, deadline time.Time) string {
	for time.Now().Before(deadline) {
		content, _ := os.ReadFile(file)
		if len(content) > 0 {
			return strings.TrimSpace(string(content))
		}
		time.Sleep(labtest.PollInterval)
	}
	t.Fatalf("%s was never written", file)
	return ""
}

// receive reads one message, which is its length, a colon and JSON.
func (f *firefox) receive(into any) {
	f.t.Helper()
	var length int64
	_, err := fmt.Fscanf(f.replies, "%d:", &length)
	labtest.Check(f.t, err)
	message, err := io.ReadAll(io.LimitReader(f.replies, length))
	labtest.Check(f.t, err)
	labtest.Check(f.t, json.Unmarshal(message, into))
}

func (f *firefox) call(command string, params any) (value, failure string) {
	f.t.Helper()
	message, err := json.Marshal([]any{0, 1, command, params})
	labtest.Check(f.t, err)
	f.conn.SetDeadline(time.Now().Add(firefoxPatience))
	fmt.Fprintf(f.conn, "%d:%s", len(message), message)
	var refusal struct{ Error, Message string }
	var result struct{ Value any }
	f.receive(&[]any{new(int), new(int), &refusal, &result})
	return fmt.Sprint(result.Value), strings.TrimSpace(refusal.Error + " " + refusal.Message)
}

// load returns the text of a page, or Firefox's error.
func (f *firefox) load(url string) string {
	f.t.Helper()
	_, failure := f.call("WebDriver:Navigate", map[string]string{"url": url})
	if failure != "" {
		return failure
	}
	return f.execute("return document.body.innerText.trim()")
}

func (f *firefox) execute(script string, args ...any) string {
	f.t.Helper()
	value, failure := f.call("WebDriver:ExecuteScript", map[string]any{"script": script, "args": append([]any{}, args...)})
	labtest.Equal(f.t, "the failure of a script", failure, "")
	return value
}

// configure changes settings as the settings page does, which saves a restart.
func (f *firefox) configure(settings prefs) {
	f.t.Helper()
	f.call("Marionette:SetContext", map[string]string{"value": "chrome"})
	f.execute(`const setters = {string: "setStringPref", number: "setIntPref", boolean: "setBoolPref"};
		for (const [name, value] of Object.entries(arguments[0])) Services.prefs[setters[typeof value]](name, value)`, settings)
	f.call("Marionette:SetContext", map[string]string{"value": "content"})
}

package main

import (
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/internal/tool/service"
	"github.com/svcbproxy/svcbproxy/internal/tool/service/host"
)

func TestServiceDefaultsYieldToTheUser(t *testing.T) {
	file := labtest.File(t, "config.yaml", "watch: false\naccess-log: stderr\n")
	for _, tt := range []struct {
		watchFlag, variable string
		wantWatch           bool
		wantLog             string
	}{
		{"", "", true, "off"},
		{"false", "", false, "off"},
		{"", "SVCBPROXY_WATCH=false", false, "off"},
		{"", "SVCBPROXY_CONFIG=" + file, false, "stderr"},
	} {
		loader := newServiceLoader()
		if tt.watchFlag != "" {
			labtest.Check(t, loader.Flags.Find("watch").Set(tt.watchFlag))
		}
		settings, err := loader.Load([]string{tt.variable})
		labtest.Check(t, err)
		labtest.Equal(t, "watch", settings.WatchFiles, tt.wantWatch)
		labtest.Equal(t, "access-log", settings.AccessLog, tt.wantLog)
	}
}

func TestServiceKeepsItsFolderOnlyForRelativePaths(t *testing.T) {
	t.Chdir(t.TempDir())
	labtest.Check(t, os.WriteFile("list", []byte("a.test\n"), 0o600))
	absolute := labtest.File(t, "list", "b.test\n")
	for setting, want := range map[string]bool{
		"deny-file=" + absolute:           false,
		"deny-file=" + absolute + ",list": true,
		"access-log=stderr":               false,
		"access-log=./stderr":             true,
		"intercept-ca=~/ca":               false,
		"SVCBPROXY_DENY_FILE=list":        true,
	} {
		a := &app{stderr: io.Discard, environ: []string{setting}}
		loader := newServiceLoader()
		name, value, _ := strings.Cut(setting, "=")
		flag := loader.Flags.Find(name)
		if flag != nil {
			labtest.Check(t, flag.Set(value))
		}
		settings, err := a.loadSettings(loader)
		labtest.Check(t, err)
		spec, err := a.serviceSpec("/usr/bin/svcbproxy", loader, settings)
		labtest.Check(t, err)
		labtest.Equal(t, setting, spec.WorkDir != "", want)
	}
}

func TestServiceRunReportsItsStartAndItsReloads(t *testing.T) {
	dir := t.TempDir()
	spec := service.Spec{Flags: []string{"--dns=off", "--listen=127.0.0.1:0,127.0.0.1:0", "--admin=127.0.0.1:0"}}
	file := labtest.File(t, "c.yaml", "deny: a.test")
	spec.Flags = append(spec.Flags, "--config="+file)
	labtest.Check(t, host.WriteJSON(filepath.Join(dir, "service.json"), spec))
	run := exec.CommandContext(t.Context(), "svcbproxy", "service", "run", dir)
	labtest.Check(t, run.Start())
	t.Cleanup(func() { run.Wait() })

	var state *service.State
	labtest.Eventually(t, "the state has listeners", func() bool {
		state, _ = host.ReadJSON[service.State](filepath.Join(dir, "state.json"))
		return state != nil && len(state.Listeners) > 0
	})
	labtest.Equal(t, "listeners", len(state.Listeners), 2)
	labtest.Contains(t, state.Admin, "http://127.0.0.1:")

	awaitStatus := func(text string, showsFailure bool) {
		labtest.Check(t, os.Rename(labtest.File(t, "new", text), file))
		labtest.Eventually(t, "the status follows the edit", func() bool {
			state, _ = host.ReadJSON[service.State](filepath.Join(dir, "state.json"))
			if state == nil {
				return false
			}
			state.Running = true
			var shown strings.Builder
			describeService(&service.Status{State: *state, Spec: &spec}, func(_, text string) { shown.WriteString(text) })
			return strings.Contains(shown.String(), "failed, so the old configuration stays: "+file) == showsFailure
		})
	}
	awaitStatus("dney: a.test", true)
	awaitStatus("deny: b.test", false)
}

func TestPACURLOfListeners(t *testing.T) {
	for listeners, want := range map[string]string{
		":3128":                    "http://127.0.0.1:3128/proxy.pac",
		"[::]:3128":                "http://127.0.0.1:3128/proxy.pac",
		"127.0.0.1:0 [::1]:8080":   "http://[::1]:8080/proxy.pac",
		"localhost:3128 [::1]:800": "http://localhost:3128/proxy.pac",
	} {
		url, err := pacURLOf(strings.Fields(listeners))
		labtest.Check(t, err)
		labtest.Equal(t, listeners, url, want)
	}
}

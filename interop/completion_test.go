package interop

import (
	"os"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// typeIntoTerminal is a zsh script. It starts the shell $1 on a pseudo-terminal, waits for its prompt, types $2, and
// prints what the terminal shows until the shell exits.
const typeIntoTerminal = `
zmodload zsh/zpty
zpty shell "$1"
zpty -r shell screen '*READY*'
zpty -w shell "$2"
zpty -r shell
exit 0
`

func TestTabCompletesInRealShells(t *testing.T) {
	const bashCompletion = "/usr/share/bash-completion/bash_completion"
	need(t, "bash", "zsh", "fish")
	if _, err := os.Stat(bashCompletion); err != nil {
		unavailable(t, "bash-completion")
	}

	home := t.TempDir()
	t.Chdir(home)
	for _, variable := range []string{"HOME", "ZDOTDIR", "XDG_CONFIG_HOME", "XDG_DATA_HOME"} {
		t.Setenv(variable, home)
	}
	t.Setenv("TERM", "xterm")
	// Without generated_completions, fish starts a background job that writes to the home folder.
	for _, dir := range []string{"fish/generated_completions", "authority"} {
		labtest.Check(t, os.MkdirAll(dir, 0o700))
	}
	for name, text := range map[string]string{
		".bashrc":          "source " + bashCompletion + "; source <(svcbproxy completion bash); PS1=READY",
		".zshrc":           "bindkey -e; autoload compinit; compinit -u; source <(svcbproxy completion zsh); PS1=READY",
		"fish/config.fish": "svcbproxy completion fish | source; function fish_prompt; echo READY; end",
		"gateway.yaml":     "",
	} {
		labtest.Check(t, os.WriteFile(name, []byte(text), 0o600))
	}

	for _, shell := range []string{"bash", "zsh", "fish"} {
		t.Run(shell, func(t *testing.T) {
			for _, tt := range []struct{ typed, want string }{
				{"pol\tte\t--name-\t", "policy test --name-only"},
				{"--upg\tred\t", "--upgrade redirect"},
				{"convert --to=al\tgate\t", "convert --to=alt-svc gateway.yaml"},
				{"resolve --config gate\t", "resolve --config gateway.yaml"},
				{"ca --intercept-ca auth\t", "ca --intercept-ca authority"},
				{"--listen gate\t", "--listen gate>"},
			} {
				// Ctrl-A goes back to the start of the line, so that printf shows the words and svcbproxy is not run.
				keys := "svcbproxy " + tt.typed + " ; exit\x01printf '<%s>' "
				screen := run(t, "zsh", "-fc", typeIntoTerminal, "zsh", shell, keys)
				labtest.Contains(t, screen, "<svcbproxy><"+strings.ReplaceAll(tt.want, " ", "><"))
			}
		})
	}
}

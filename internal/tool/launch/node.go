package launch

import (
	"context"
	_ "embed"
	"fmt"
	"os/exec"
	"regexp"
	"strings"
	"time"
)

const preloadName = "svcbproxy-node.cjs"

// nodeVersionTimeout bounds the wait for a version manager's shim, which may be slow.
const nodeVersionTimeout = 10 * time.Second

//go:embed preload.cjs
var preload []byte

// NodeNeedsPreload reports whether the node in PATH is too old for NODE_USE_ENV_PROXY.
func NodeNeedsPreload(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(ctx, nodeVersionTimeout)
	defer cancel()
	node := exec.CommandContext(ctx, "node", "--version")
	node.WaitDelay = time.Second
	version, _ := node.Output() // without a Node there is no version
	return needsPreload(string(version))
}

func needsPreload(version string) bool {
	var major, minor int
	_, err := fmt.Sscanf(version, "v%d.%d", &major, &minor)
	canRunIt := err == nil && major >= 12
	readsVariables := major > 24 || major == 24 && minor >= 5 || major == 22 && minor >= 21
	return canRunIt && !readsVariables
}

// ourNodeOption matches what nodeVariables has added before, for an outer run or the same shell.
var ourNodeOption = regexp.MustCompile(` ?--require "(?:[^"\\]|\\.)*` + regexp.QuoteMeta(preloadName) + `"`)

func (p Proxy) nodeVariables(user Environment) []Variable {
	variables := []Variable{{"NODE_USE_ENV_PROXY", "1"}}
	if p.Files.Node == "" {
		return variables
	}
	path := strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace(p.Files.Node)
	options := ourNodeOption.ReplaceAllString(user.Get("NODE_OPTIONS"), "") + ` --require "` + path + `"`
	return append(variables, Variable{"NODE_OPTIONS", strings.TrimSpace(options)})
}

package launch

import (
	"fmt"
	"runtime"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/shell"
)

// A Shell is a syntax for setting variables.
type Shell string

// The shells.
const (
	Sh         Shell = "sh"
	Fish       Shell = "fish"
	PowerShell Shell = "powershell"
)

// Shells are their names.
var Shells = []string{string(Sh), string(Fish), string(PowerShell)}

// DefaultShell does not go by $SHELL, which names the login shell and not that of a script.
func DefaultShell() Shell {
	if runtime.GOOS == "windows" {
		return PowerShell
	}
	return Sh
}

// Script returns the commands that export the variables.
func (s Shell) Script(variables []Variable) string {
	var script strings.Builder
	for _, v := range variables {
		switch s {
		case Sh:
			fmt.Fprintf(&script, "export %s=%s;\n", v.Name, shell.QuoteForSh(v.Value))
		case Fish:
			fmt.Fprintf(&script, "set -gx %s %s;\n", v.Name, shell.QuoteForFish(v.Value))
		case PowerShell:
			fmt.Fprintf(&script, "$env:%s = %s\n", v.Name, shell.QuoteForPowerShell(v.Value))
		}
	}
	return script.String()
}

package interop

import (
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// The sandbox has only a loopback of its own, so nginx and curl run inside it too. The short answers have no length, so
// curl finishes only if their FIN arrives.
const gvisorScript = `
set -e
nginx -e stderr -p "$PWD" -c "$PWD/nginx.conf" &
svcbproxy --dns off --admin off --access-log off &
fetch() { curl -sS --max-time 60 --proxytunnel -x 127.0.0.1:3128 "$@"; }
until fetch http://127.0.0.1:8080/short >/dev/null 2>&1; do sleep 0.1; done
fetch http://127.0.0.1:8080/large | cmp - large
fetch --http1.0 --ignore-content-length 'http://127.0.0.1:8080/short?[1-20]'
`

const gvisorNginx = `
daemon off; master_process off; pid pid; events {}
http {
	access_log off;
	client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
	server { listen 127.0.0.1:8080; root .; keepalive_timeout 0; }
}`

// The gVisor of Debian 12 splices wrong bytes, and does not report EPOLLRDHUP.
func TestTunnelsAreIntactUnderGVisor(t *testing.T) {
	need(t, "runsc", "nginx", "curl")
	if os.Getuid() != 0 {
		unavailable(t, "root")
	}
	large := make([]byte, 5<<20)
	rand.NewChaCha8([32]byte{}).Read(large)
	dir := t.TempDir()
	for name, content := range map[string]string{"large": string(large), "short": "the end\n", "nginx.conf": gvisorNginx} {
		labtest.Check(t, os.WriteFile(filepath.Join(dir, name), []byte(content), 0o644))
	}

	output := run(t, "runsc", "--root", t.TempDir(), "--network=none", "--ignore-cgroups",
		"do", "-cwd", dir, "timeout", "120", "sh", "-c", gvisorScript)

	labtest.Equal(t, "short answers", strings.Count(output, "the end\n"), 20)
}

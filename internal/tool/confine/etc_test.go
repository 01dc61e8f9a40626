package confine

import (
	"testing"
	"testing/fstest"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func TestEtcFiles(t *testing.T) {
	files := etcFiles(fstest.MapFS{
		"etc/hosts":                        {Data: []byte("# ours\r\n127.0.0.1\tlocalhost app\r\n\n10.0.0.5 db box\n0.0.0.0 ads\n::1 ip6")},
		"etc/nsswitch.conf":                {Data: []byte("passwd: files sss\n hosts : resolve [!UNAVAIL=return] dns\ngroup: files")},
		"etc/ssh/ssh_config.d/20-own.conf": {Data: []byte("Host *\n")},
	}, "box")
	labtest.Equal(t, "hosts", files["etc/hosts"], "127.0.0.1 localhost app\n::1 ip6\n127.0.0.1 box\n")
	labtest.Equal(t, "nsswitch.conf", files["etc/nsswitch.conf"], "hosts: files dns\npasswd: files sss\ngroup: files")
	labtest.Equal(t, "ssh's include", files["etc/ssh/ssh_config.d/20-own.conf"], "Host *\n")
}

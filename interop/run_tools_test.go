package interop

import (
	"fmt"
	"net/http"
	"net/http/cgi"
	"os/exec"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// registry serves one package each for git and cargo, npm, pip and Go. The repository must be put in root.
func registry(t *testing.T, root string) http.Handler {
	need(t, "git")
	git, _ := exec.LookPath("git")
	mux := http.NewServeMux()
	mux.Handle("/", greeting)
	mux.Handle("/widget.git/", &cgi.Handler{
		Path: git, Args: []string{"http-backend"}, Env: []string{"GIT_PROJECT_ROOT=" + root, "GIT_HTTP_EXPORT_ALL=1"},
	})
	serve := func(path, mediaType, body string) {
		mux.HandleFunc(path, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Type", mediaType)
			fmt.Fprintln(w, body)
		})
	}
	serve("/npm/widget", "application/json",
		`{"name": "widget", "dist-tags": {"latest": "1.2.3"}, "versions": {"1.2.3": {"name": "widget", "version": "1.2.3"}}}`)
	serve("/simple/widget/", "text/html", `<!DOCTYPE html><a href="widget-1.2.3-py3-none-any.whl">widget</a>`)
	serve("/go/example.test/widget/@v/v1.2.3.info", "application/json", `{"Version": "v1.2.3"}`)
	serve("/go/example.test/widget/@v/v1.2.3.mod", "text/plain", "module example.test/widget")
	return mux
}

const javaFetch = `
import java.net.*;
import java.net.http.*;
class Fetch {
    public static void main(String[] urls) throws Exception {
        for (String url : urls) {
            var request = HttpRequest.newBuilder(URI.create(url)).build();
            System.out.print(HttpClient.newHttpClient().send(request, HttpResponse.BodyHandlers.ofString()).body());
            System.out.print(new String(URI.create(url).toURL().openStream().readAllBytes()));
        }
        System.out.print(System.getProperty("name"));
    }
}`

// nodeFetch knows nothing of proxies.
const nodeFetch = `
(async () => {
  for (const url of ["https://app.test/", "https://shop.test/", "http://app.test/"]) {
    process.stdout.write(await (await fetch(url)).text());
    const response = await new Promise(done => require(url.split(":")[0]).get(url, done));
    for await (const chunk of response) process.stdout.write(chunk);
  }
})();`

// TestRunWithRealTools has each tool fetch from app.test, which needs the proxy's CA, and from shop.test, which needs its
// HTTPS record and a root that only the user's own variable names. Where a tool has a file, that names a dead proxy.
func TestRunWithRealTools(t *testing.T) {
	t.Parallel()
	const both = "hello from app.test\nhello from shop.test\n"
	const each = "for host in app.test shop.test; do %s || exit; done"
	for _, tt := range []struct{ tool, rootsVariable, script, want string }{
		{"curl", "CURL_CA_BUNDLE", "curl -sS https://app.test/ https://shop.test/", both},
		{"git", "GIT_SSL_CAINFO", fmt.Sprintf(each,
			"git clone -q https://$host/widget.git $host && git -C $host log --format=%s"), "one\none\n"},
		{"python3", "SSL_CERT_FILE", fmt.Sprintf(each,
			`python3 -c "import urllib.request as r; print(r.urlopen('https://$host/').read().decode(), end='')"`), both},
		{"node", "NODE_EXTRA_CA_CERTS", "node fetch.js",
			twice("app.test") + twice("shop.test") + twice("app.test")},
		{"wget", "SSL_CERT_FILE", "wget -qO- https://app.test/ https://shop.test/", both},
		{"go", "SSL_CERT_FILE", fmt.Sprintf(each,
			"GOPROXY=https://$host/go GOMODCACHE=$PWD/$host GOSUMDB=off GOFLAGS=-modcacherw go list -m example.test/widget@v1.2.3"),
			"example.test/widget v1.2.3\nexample.test/widget v1.2.3\n"},
		{"npm", "NPM_CONFIG_CAFILE", fmt.Sprintf(each,
			"npm view --userconfig npmrc --cache cache --no-update-notifier --registry https://$host/npm/ widget version"),
			"1.2.3\n1.2.3\n"},
		{"pip", "REQUESTS_CA_BUNDLE", fmt.Sprintf(each,
			"pip index versions --disable-pip-version-check --no-cache-dir -i https://$host/simple/ widget | grep ^widget"),
			"widget (1.2.3)\nwidget (1.2.3)\n"},
		{"cargo", "CARGO_HTTP_CAINFO", fmt.Sprintf(each,
			`sed s/HOST/$host/ app/template >app/Cargo.toml && (cd app && cargo generate-lockfile && grep -c "//$host/" Cargo.lock)`),
			"1\n1\n"},
	} {
		t.Run(tt.tool, func(t *testing.T) {
			t.Parallel()
			need(t, tt.tool)
			root := t.TempDir()
			u, route := newRunUser(t, registry(t, root))
			u.write("widget/Cargo.toml", "[package]\nname = 'widget'\nversion = '1.2.3'\n")
			u.write("widget/src/lib.rs", "")
			u.sh("cd widget && git init -q && git add . && git -c user.name=test -c user.email=test@example.test commit -qm one && " +
				"git clone -q --bare . " + root + "/widget.git")
			u.write("app/template",
				"[package]\nname = 'app'\nversion = '1.0.0'\n[dependencies]\nwidget = {git = 'https://HOST/widget.git'}\n")
			u.write("app/src/lib.rs", "")
			u.write("fetch.js", nodeFetch)

			dead := "http://" + local(u.ClosedPort())
			u.write("git/config", "[http]\nproxy = "+dead)
			u.write("npmrc", "https-proxy = "+dead)
			u.write("pip.conf", "[global]\nproxy = "+dead)
			u.write("cargo/config.toml", "http.proxy = '"+dead+"'")
			u.write("script", tt.script)
			u = u.with("SVCBPROXY_CA_FILE=", tt.rootsVariable+"="+u.CAFile(), "CARGO_HOME="+u.dir+"/cargo", "PIP_CONFIG_FILE=pip.conf")
			result := u.sh("svcbproxy run --allow app.test,shop.test " + route + " -- sh script")
			labtest.Equal(t, "stdout", result.stdout, tt.want)
			labtest.Lacks(t, result.stderr, "svcbproxy:")
		})
	}
}

// nodeCorners prints what becomes of a denied host, of the program's own servers, and of a library that reads http_proxy.
const nodeCorners = `
const http = require("http");
const get = options => new Promise(done => http.get(options, r => done(r.resume().statusCode)).on("error", () => done("error")));
const listen = (...at) => new Promise(done => {
  const server = http.createServer((_, response) => response.writeHead(204).end()).unref().listen(...at, () => done(server));
});
(async () => {
  const own = "http://127.0.0.1:" + (await listen(0, "127.0.0.1")).address().port;
  const proxy = new URL(process.env.http_proxy);
  await listen("socket");
  console.log(
    await fetch("https://denied.test/").catch(() => "error"),
    (await fetch(own)).status,
    await get(own),
    await get({socketPath: "socket"}),
    await get({host: proxy.hostname, port: proxy.port, path: "http://shop.test/", headers: {host: "shop.test"}}),
    process.title);
})();`

func TestRunLeavesNodeItsOtherWays(t *testing.T) {
	t.Parallel()
	need(t, "node")
	u, _ := newRunUser(t, greeting)
	u.write("corners.js", nodeCorners)
	u = u.with("NODE_OPTIONS=--title=own")
	result := u.sh("svcbproxy run --allow shop.test -- node corners.js")
	labtest.Equal(t, "stdout", result.stdout, "error 204 204 204 200 own\n")
	labtest.Contains(t, result.stderr, "denied denied.test:443")
	labtest.Equal(t, "without a temporary folder", u.with("TMPDIR=/absent").sh("svcbproxy run -- node -p 1").stdout, "1\n")
}

func TestRunWithJava(t *testing.T) {
	t.Parallel()
	need(t, "java", "keytool")
	u, route := newRunUser(t, greeting)
	u.write("Fetch.java", javaFetch)
	u.sh("keytool -importcert -noprompt -keystore own.p12 -storepass sesame -file " + u.CAFile())
	u = u.with("SVCBPROXY_CA_FILE=", "JAVA_TOOL_OPTIONS=-Dname='my own' -XX:TieredStopAtLevel=1",
		"_JAVA_OPTIONS=-Djavax.net.ssl.trustStore=own.p12 -Djavax.net.ssl.trustStorePassword=sesame")
	result := u.sh("svcbproxy run " + route + " -- java Fetch.java https://app.test/ https://shop.test/ http://app.test/")
	labtest.Equal(t, "stdout", result.stdout, twice("app.test")+twice("shop.test")+twice("app.test")+"my own")
}

func twice(host string) string { return strings.Repeat("hello from "+host+"\n", 2) }

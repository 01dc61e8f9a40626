package interop

import (
	"context"
	"fmt"
	"net"
	"net/http/cgi"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	xproxy "golang.org/x/net/proxy"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/health"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func TestNginxOverHTTP2(t *testing.T) {
	l := labtest.New(t)
	l.Zone("a.test HTTPS 1 . alpn=h2 port=%d ipv4hint=127.0.0.1", startNginx(l, "a.test"))
	p := startProxy(l, l.DNS.Addr.String())
	const target = "/a//b/%2F|c?x=1;y=%zz"
	response := p.curl("http", "-g", "--path-as-is", "-H", "User-Agent:", "http://a.test"+target)
	labtest.Contains(t, response, "HTTP/2.0 a.test GET "+target+" []")

	// This nginx sends GOAWAY after every fifth request, and no POST may be lost to that.
	responses := p.curl("http", "-d", "body", "http://a.test/[1-23]")
	labtest.Equal(t, "POSTs answered", strings.Count(responses, "HTTP/2.0 a.test POST"), 23)
}

func TestGitClones(t *testing.T) {
	need(t, "git")
	l, dir := labtest.New(t), t.TempDir()
	run(t, "git", "init", "-q", dir+"/repo")
	run(t, "git", "-C", dir+"/repo", "-c", "user.name=test", "-c", "user.email=test@a.test",
		"commit", "-q", "--allow-empty", "-m", "the one commit")
	git, _ := exec.LookPath("git")
	origin := l.Origin(&lab.Origin{Handler: &cgi.Handler{
		Path: git,
		Args: []string{"http-backend"},
		Env:  []string{"GIT_PROJECT_ROOT=" + dir, "GIT_HTTP_EXPORT_ALL=1"},
	}})
	l.Zone("git.test HTTPS 1 . port=%d ipv4hint=127.0.0.1", origin.Port)
	p := startProxy(l, l.DNS.Addr.String())
	t.Setenv("GIT_SSL_CAINFO", p.caFile)
	for _, scheme := range []string{"http", "https"} {
		run(t, "git", "-c", "http.proxy=http://"+p.addr, "clone", "-q", scheme+"://git.test/repo", dir+"/"+scheme)
		labtest.Contains(t, run(t, "git", "-C", dir+"/"+scheme, "log"), "the one commit")
	}
}

// newHealthClient returns a gRPC client of rpc.test that goes through the proxy, and trusts only the interception CA.
func newHealthClient(t *testing.T, p *proxy, caDir string) healthpb.HealthClient {
	trust, err := credentials.NewClientTLSFromFile(filepath.Join(caDir, "ca.pem"), "")
	labtest.Check(t, err)
	socks, err := xproxy.SOCKS5("tcp", p.addr, nil, nil)
	labtest.Check(t, err)
	dial := func(_ context.Context, address string) (net.Conn, error) { return socks.Dial("tcp", address) }
	conn, err := grpc.NewClient("passthrough:///rpc.test:443", grpc.WithTransportCredentials(trust), grpc.WithContextDialer(dial))
	labtest.Check(t, err)
	t.Cleanup(func() { conn.Close() })
	return healthpb.NewHealthClient(conn)
}

func TestInterceptedGRPCStream(t *testing.T) {
	l, caDir := labtest.New(t), t.TempDir()
	server, healthServer := grpc.NewServer(), health.NewServer()
	healthpb.RegisterHealthServer(server, healthServer)
	origin := l.Origin(&lab.Origin{Handler: server})
	l.Zone("rpc.test HTTPS 1 . alpn=h2 port=%d ipv4hint=127.0.0.1 ech=%s", origin.Port, l.ECH(origin))
	p := startProxy(l, l.DNS.Addr.String(), "--intercept", "rpc.test", "--intercept-ca", caDir)

	ctx, cancel := context.WithTimeout(t.Context(), labtest.Patience)
	defer cancel()
	client := newHealthClient(t, p, caDir)

	stream, err := client.Watch(ctx, new(healthpb.HealthCheckRequest))
	labtest.Check(t, err)
	for _, want := range []healthpb.HealthCheckResponse_ServingStatus{
		healthpb.HealthCheckResponse_SERVING,
		healthpb.HealthCheckResponse_NOT_SERVING,
	} {
		healthServer.SetServingStatus("", want)
		update, err := stream.Recv()
		labtest.Check(t, err)
		labtest.Equal(t, "update", update.GetStatus(), want)
	}
	_, err = client.Check(ctx, &healthpb.HealthCheckRequest{Service: "unknown"})
	labtest.Equal(t, "status", status.Code(err), codes.NotFound)
	p.await(`"door":"intercept".*"ech":"accepted"`)
}

// A real gRPC server refuses a call with one HEADERS frame that also ends the stream, and its clients insist on that.
func TestInterceptedGRPCRefusal(t *testing.T) {
	l, caDir := labtest.New(t), t.TempDir()
	cert, err := l.CA.Issue("rpc.test")
	labtest.Check(t, err)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	labtest.Check(t, err)
	server := grpc.NewServer(grpc.Creds(credentials.NewServerTLSFromCert(cert)))
	go server.Serve(listener)
	defer server.Stop()
	l.Zone("rpc.test HTTPS 1 . alpn=h2 port=%d ipv4hint=127.0.0.1", listener.Addr().(*net.TCPAddr).Port)
	p := startProxy(l, l.DNS.Addr.String(), "--intercept", "rpc.test", "--intercept-ca", caDir)
	client := newHealthClient(t, p, caDir)
	_, err = client.Check(t.Context(), new(healthpb.HealthCheckRequest))
	labtest.Equal(t, fmt.Sprint(err), status.Code(err), codes.Unimplemented)
}

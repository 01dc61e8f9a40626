package compat

import (
	"fmt"
	"net/http"
	"strings"
	"syscall"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func TestAdminRoutes(t *testing.T) {
	t.Parallel()
	srv := confinedShell(t).serve("--pprof", "--admin-token", adminToken)
	get(t, srv.through("http://"), "http://nowhere.test/")
	var ids []uint64
	labtest.Eventually(t, "the request is listed", func() bool {
		ids = connectionIDs(t, srv.adminWithToken(http.MethodGet, "/api/connections").body)
		return len(ids) > 0
	})

	const open, private = false, true
	for _, r := range []struct {
		route       string
		needsToken  bool
		status      int
		contentType string
	}{
		{"GET /healthz", open, http.StatusOK, "text/plain"},
		{"GET /readyz", open, http.StatusOK, "text/plain"},
		{"GET /metrics", open, http.StatusOK, "text/plain"},
		{"GET /", open, http.StatusOK, "text/html"},
		{"GET /api/status", private, http.StatusOK, "application/json"},
		{"GET /api/connections", private, http.StatusOK, "application/json"},
		{fmt.Sprint("GET /api/connections/", ids[0]), private, http.StatusOK, "application/json"},
		{"GET /api/connections/999999", private, http.StatusNotFound, ""},
		{"POST /api/explain?url=https://a.test", private, http.StatusOK, "application/json"},
		{"POST /api/explain", private, http.StatusBadRequest, ""},
		{"POST /api/flush", private, http.StatusNoContent, ""},
		{"GET /debug/pprof/", private, http.StatusOK, "text/html"},
		{"GET /debug/pprof/heap", private, http.StatusOK, ""},
		{"GET /debug/pprof/symbol", private, http.StatusOK, ""},
		{"GET /debug/pprof/profile?seconds=1", private, http.StatusOK, ""},
		{"GET /debug/pprof/trace?seconds=0.01", private, http.StatusOK, ""},
	} {
		method, target, _ := strings.Cut(r.route, " ")
		got := srv.admin(method, target)
		if r.needsToken {
			labtest.Equal(t, r.route+" without the token", got.status, http.StatusUnauthorized)
			got = srv.adminWithToken(method, target)
		}
		labtest.Equal(t, r.route, got.status, r.status)
		labtest.Contains(t, got.header.Get("Content-Type"), r.contentType)
	}

	for filter, want := range map[string]int{"nowhere": 1, "elsewhere": 0} {
		listed := connectionIDs(t, srv.adminWithToken(http.MethodGet, "/api/connections?filter="+filter).body)
		labtest.Equal(t, "connections that match "+filter, len(listed), want)
	}
}

func TestReadinessWhileDraining(t *testing.T) {
	t.Parallel()
	sh := confinedShell(t)
	srv := sh.serve("--drain-delay", "1h")
	health := []string{"health", "--admin", strings.TrimPrefix(srv.adminURL, "http://")}
	sh.exits(exitOK, health...)

	srv.signal(syscall.SIGTERM)
	labtest.Eventually(t, "/readyz fails", func() bool {
		return srv.admin(http.MethodGet, "/readyz").status == http.StatusServiceUnavailable
	})
	labtest.Equal(t, "/healthz", srv.admin(http.MethodGet, "/healthz").status, http.StatusOK)
	sh.exits(exitFailed, health...)
}

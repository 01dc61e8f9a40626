package compat

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// addJSON adds the path and the type of each value in a document.
func (l listing) addJSON(t *testing.T, source, document string) {
	t.Helper()
	if !json.Valid([]byte(document)) {
		t.Fatalf("%s gives no JSON: %s", source, document)
	}
	l.addJSONValue(t, source+": $", json.RawMessage(strings.TrimSpace(document)))
}

func (l listing) addJSONValue(t *testing.T, path string, value json.RawMessage) {
	switch value[0] {
	case '{':
		l.add("%s object", path)
		var members map[string]json.RawMessage
		labtest.Check(t, json.Unmarshal(value, &members))
		for key, member := range members {
			l.addJSONValue(t, path+"."+key, member)
		}
	case '[':
		l.add("%s array", path)
		var items []json.RawMessage
		labtest.Check(t, json.Unmarshal(value, &items))
		for _, item := range items {
			l.addJSONValue(t, path+"[]", item)
		}
	case '"':
		l.add("%s string", path)
	case 't', 'f':
		l.add("%s boolean", path)
	case 'n': // null promises no type
	default:
		l.add("%s number", path)
	}
}

func TestJSONOfCommands(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	keys := listing{}
	keys.addJSON(t, "resolve", s.exits(exitOK, words("resolve --json shop.test %s", s.lookup)...).stdout)
	keys.addJSON(t, "resolve", s.exits(exitFailed, words("resolve --json nowhere.test %s", s.lookup)...).stdout)
	keys.addJSON(t, "check", s.exits(exitFailed, words("check --json shop.test %s", s.lookup)...).stdout)
	for _, zone := range []string{
		"a.test 60 HTTPS 0 cdn.test",
		"a.test 60 HTTPS 1 cdn.test mandatory=alpn alpn=h2 no-default-alpn port=8443 ipv4hint=127.0.0.1 ipv6hint=::1" +
			" key65000=x ech=" + s.ech,
	} {
		keys.addJSON(t, "convert", s.withStdin(zone).exits(exitOK, "convert", "--to", "json").stdout)
	}
	keys.keepsReleased(t, "json-commands.txt")
}

func TestJSONOfTheAccessLog(t *testing.T) {
	t.Parallel()
	srv := newSite(t).serveTraffic()
	keys := listing{}
	for line := range strings.Lines(srv.stdout.String()) {
		keys.addJSON(t, "log", line)
	}
	keys.keepsReleased(t, "json-log.txt")
}

func TestJSONOfTheAdminAPI(t *testing.T) {
	t.Parallel()
	srv := newSite(t).serveTraffic()
	keys := listing{}
	keys.addJSON(t, "status", srv.admin(http.MethodGet, "/api/status").body)
	for _, url := range []string{"https://shop.test", "https://nowhere.test"} {
		keys.addJSON(t, "explain", srv.admin(http.MethodPost, "/api/explain?url="+url).body)
	}
	connections := srv.admin(http.MethodGet, "/api/connections").body
	keys.addJSON(t, "connections", connections)
	for _, id := range connectionIDs(t, connections) {
		keys.addJSON(t, "connection", srv.admin(http.MethodGet, fmt.Sprint("/api/connections/", id)).body)
	}
	keys.keepsReleased(t, "json-admin.txt")
}

func connectionIDs(t *testing.T, connections string) []uint64 {
	t.Helper()
	var rows []struct{ ID uint64 }
	labtest.Check(t, json.Unmarshal([]byte(connections), &rows))
	var ids []uint64
	for _, row := range rows {
		ids = append(ids, row.ID)
	}
	return ids
}

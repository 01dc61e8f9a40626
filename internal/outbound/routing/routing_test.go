package routing

import (
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

var goodRoutes = map[string]string{
	"app.test=5173":                       "app.test http://localhost:5173",
	"App.Test. = :5173":                   "app.test http://localhost:5173",
	"*.dev.test=127.0.0.1:5173":           "*.dev.test http://127.0.0.1:5173",
	".dev.test:8443=[::1]:80":             ".dev.test:8443 http://[::1]:80",
	"*=web:3000":                          "* http://web:3000",
	"bücher.test=HTTP://0.0.0.0:8000/":    "xn--bcher-kva.test http://localhost:8000",
	"api.test=h2c://[::]:50051":           "api.test h2c://localhost:50051",
	"api.test=https://Staging.example":    "api.test https://staging.example:443",
	"[2001:db8::1]:443=http://web.local.": "[2001:db8::1]:443 http://web.local:80",
}

func TestParse(t *testing.T) {
	for text, want := range goodRoutes {
		route, err := Parse(text)
		labtest.Check(t, err)
		labtest.Equal(t, text, route.Name.String()+" "+route.Target.URL(), want)
	}
}

func TestParseNamesTheFault(t *testing.T) {
	for text, want := range map[string]string{
		"app.test":                     "NAME=TARGET",
		"app.test:5173":                "NAME=TARGET",
		"app.test=":                    "NAME=TARGET",
		"=5173":                        "NAME=TARGET",
		"5173=app.test":                "the name comes first",
		"https://app.test=5173":        "no scheme",
		"app.test/api=5173":            "no path",
		"a.*.test=5173":                "not a name",
		"app.test=0":                   "1 to 65535",
		"app.test=65536":               "1 to 65535",
		"app.test=localhost":           "has no port",
		"app.test=::1:5173":            "brackets",
		"app.test=http://5173":         "a port needs a host",
		"app.test=ftp://web":           "http, h2c or https",
		"app.test=http://web/api":      "path",
		"app.test=http://u:secret@web": "login",
		"app.test=http://u:secret/@w":  "login",
	} {
		_, err := Parse(text)
		labtest.ErrorContains(t, err, want)
		labtest.Lacks(t, err.Error(), "secret")
	}
}

func TestClosestNameWins(t *testing.T) {
	table, err := NewTable([]string{"*:8080=1", "*.test=2", ".dev.test=3", "a.dev.test=4", "a.dev.test:8443=5", "a.dev.test=4"})
	labtest.Check(t, err)
	for _, test := range []struct {
		host       string
		port, want uint16
	}{
		{"example.com", 8080, 1}, {"::1", 8080, 1}, {"test", 8080, 1},
		{"a.test", 8080, 2}, {"a.b.test", 443, 2},
		{"dev.test", 443, 3}, {"b.a.dev.test", 8443, 3},
		{"a.dev.test", 443, 4}, {"a.dev.test", 8443, 5},
	} {
		labtest.Equal(t, test.host, table.Find(test.host, test.port).Port, test.want)
	}
	for _, host := range []string{"test", "latest", "test.example.com"} {
		labtest.Equal(t, host, table.Find(host, 443), nil)
	}
}

func TestNameWithTwoTargetsIsRefused(t *testing.T) {
	_, err := NewTable([]string{".a.test=1", "*.a.test=2"})
	labtest.ErrorContains(t, err, "*.a.test has two targets")
}

// FuzzParse holds that a route which parses reads back the same from its normal form.
func FuzzParse(f *testing.F) {
	for text := range goodRoutes {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		route, err := Parse(text)
		if err != nil {
			return
		}
		again, err := Parse(route.Name.String() + "=" + route.Target.URL())
		labtest.Check(t, err)
		labtest.Equal(t, "name", again.Name, route.Name)
		labtest.Equal(t, "target", again.Target.URL(), route.Target.URL())
	})
}

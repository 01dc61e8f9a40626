package proxy_test

// A client that does its own SVCB. It reads the fields with httpsfv and miekg/dns.

import (
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/dunglas/httpsfv"
	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

const askHTTPS = "Proxy-DNS-SVCB-Request: HTTPS"

// askingDoors are the ways in that have fields.
var askingDoors = []string{"connect", "connect-h2", "connect-h3", "connect-udp h1", "connect-udp h3"}

func cancelOn(conditions string) string { return "Proxy-DNS-SVCB-Request-Cancel-On: " + conditions }

// An answer is the head of the response to a CONNECT or CONNECT-UDP request.
type answer struct {
	*http.Response
	conn    *rawConn // over HTTP/1.1
	told    bool     // it has the field for records
	records []dns.RR
}

// ask sends a CONNECT over HTTP/1.1 with these fields.
func (f *fixture) ask(authority string, fields ...string) answer {
	f.T.Helper()
	return f.askThrough("connect", authority, fields...)
}

func (f *fixture) askThrough(door, authority string, fields ...string) answer {
	f.T.Helper()
	req := f.newConnectRequest(authority)
	switch door {
	case "connect-udp h1":
		req = f.newRequest("GET", "http://proxy.test"+connectUDPPath(authority), nil, "Connection: Upgrade", "Upgrade: connect-udp")
	case "connect-udp h3":
		req = f.newRequest("CONNECT", "https://proxy.test"+connectUDPPath(authority), nil, "Capsule-Protocol: ?1")
		req.Proto = "connect-udp"
	}
	for _, field := range fields {
		name, value, _ := strings.Cut(field, ": ")
		req.Header.Add(name, value)
	}

	var a answer
	var err error
	switch door {
	case "connect", "connect-udp h1":
		a.conn = f.dial(f.addr())
		labtest.Check(f.T, req.Write(a.conn))
		a.Response, err = http.ReadResponse(a.conn.reader, req)
	case "connect-h2":
		body, upload := io.Pipe()
		f.T.Cleanup(func() { upload.Close() })
		req.Body = body
		a.Response, err = f.http2Client().RoundTrip(req)
	default:
		a.Response, err = f.askOverHTTP3(req)
	}
	labtest.Check(f.T, err)
	lines := a.Header.Values("Proxy-DNS-SVCB-Response")
	a.told, a.records = lines != nil, f.unpackRecords(lines)
	return a
}

func (f *fixture) askOverHTTP3(req *http.Request) (*http.Response, error) {
	client := f.http3Client()
	labtest.Receive(f.T, "the proxy's HTTP/3 settings", client.ReceivedSettings())
	stream, err := client.OpenRequestStream(req.Context())
	labtest.Check(f.T, err)
	labtest.Check(f.T, stream.SendRequestHeader(req))
	return stream.ReadResponse()
}

func (f *fixture) unpackRecords(lines []string) (records []dns.RR) {
	list, err := httpsfv.UnmarshalList(lines)
	labtest.Check(f.T, err)
	for _, member := range list {
		wire := member.(httpsfv.Item).Value.([]byte)
		record, end, err := dns.UnpackRR(wire, 0)
		labtest.Check(f.T, err)
		labtest.Equal(f.T, "the record's end", end, len(wire))
		records = append(records, record)
	}
	return records
}

// summary has the status, the conditions that were met, and the records without their TTLs.
func (a answer) summary() string {
	parts := []string{fmt.Sprint(a.StatusCode)}
	if met := a.Header.Get("Proxy-DNS-SVCB-Response-Cancelled-On"); met != "" {
		parts[0] += " " + met
	}
	if !a.told {
		parts = append(parts, "no field")
	}
	for _, record := range a.records {
		h := record.Header()
		data := strings.ReplaceAll(strings.TrimPrefix(record.String(), h.String()), `"`, "")
		parts = append(parts, fmt.Sprintf("%s %s %s", h.Name, dns.Type(h.Rrtype), data))
	}
	return strings.Join(parts, "; ")
}

func (a answer) proxyStatus() string { return a.Header.Get("Proxy-Status") }

// choice returns what a client takes from the first service record.
func (a answer) choice() (authority string, echConfigs []byte) {
	for _, record := range a.records {
		service, ok := record.(*dns.HTTPS)
		if !ok || service.Priority == 0 {
			continue
		}
		target, port := service.Target, uint16(443)
		if target == "." {
			target = service.Hdr.Name
		}
		for _, param := range service.Value {
			switch param := param.(type) {
			case *dns.SVCBPort:
				port = param.Port
			case *dns.SVCBECHConfig:
				echConfigs = param.ECH
			}
		}
		return hostPort(strings.TrimSuffix(target, "."), port), echConfigs
	}
	return "", nil
}

package check

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/yosida95/uritemplate/v3"

	"github.com/svcbproxy/svcbproxy/internal/dns/svcb"
)

// RecordFaults returns the faults of a service record in the keys that the proxy itself never acts on.
func RecordFaults(scheme string, r svcb.Record) (faults []Fault) {
	if err := r.CheckOpaque(); err != nil {
		faults = append(faults, Fault{
			Code:   codeMalformed,
			Detail: fmt.Sprintf("%v, so a client that knows this key may ignore the whole set", err),
			Fix:    "Remove the key, or write it by its name and let svcbproxy convert --to zone make the generic form.",
		})
	}
	if r.Has(svcb.KeyDoHPath) {
		if err := checkDoHPath(string(r.Value(svcb.KeyDoHPath))); err != nil {
			faults = append(faults, Fault{
				Code:   codeBadRecord,
				Detail: "dohpath " + err.Error(),
				Fix:    "Write the server's path with the variable dns, as in dohpath=/dns-query{?dns}.",
			})
		}
	}
	if scheme == svcb.SchemeDNS {
		faults = append(faults, missingDNSKeys(r)...)
	}
	return faults
}

// checkDoHPath wants a URI template that expands to a request's path and holds the whole query (RFC 9461 §5).
func checkDoHPath(path string) error {
	if !strings.HasPrefix(path, "/") {
		return errors.New(`does not start with "/"`)
	}
	template, err := uritemplate.New(path)
	if err != nil {
		return fmt.Errorf("is no valid URI template (%w)", err)
	}
	if !slices.Contains(template.Varnames(), "dns") {
		return errors.New("does not have the variable dns")
	}
	if strings.Contains(path, "#") {
		return errors.New("has a fragment, which no request can carry")
	}
	const query = "AAABAAABAAAAAAAAAWEEdGVzdAAAAQAB" // for a.test A
	expanded, err := template.Expand(uritemplate.Values{"dns": uritemplate.String(query)})
	if err != nil || !strings.Contains(expanded, query) {
		return errors.New("cuts the variable dns short")
	}
	return nil
}

// missingDNSKeys returns a fault for each key without which no client can use a DNS server's record (RFC 9461 §4.1,
// RFC 9953 §3.2).
func missingDNSKeys(r svcb.Record) (faults []Fault) {
	missing := func(detail, fix string) {
		faults = append(faults, Fault{Code: codeInconsistent, Detail: detail, Fix: fix})
	}
	alpn := r.ALPN()
	if len(alpn) == 0 && !r.Has(svcb.KeyOOTS) { // oots names protocols too
		missing("a DNS server's record needs alpn", "Add alpn with the protocols that the server speaks, as in alpn=dot.")
	}
	if slices.ContainsFunc(alpn, svcb.IsHTTP) && !r.Has(svcb.KeyDoHPath) {
		missing("DNS over HTTPS needs dohpath", "Add the server's path, as in dohpath=/dns-query{?dns}.")
	}
	hasCoAP := slices.Contains(alpn, "coap") || slices.Contains(alpn, alpnCoAPOverDTLS)
	if hasCoAP && !r.Has(svcb.KeyDoCPath) {
		missing("DNS over CoAP needs docpath", "Add the server's path. For the root, that is docpath (key10) without a value.")
	}
	return faults
}

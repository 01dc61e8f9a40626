package publish

import (
	"bytes"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/internal/tool/check"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

func TestMain(m *testing.M) { labtest.Main(m) }

// baseZone gives the tests' hosts their addresses.
const baseZone = `
	a.test      A 127.0.0.1
	b.test      A 127.0.0.1
	c.test      A 127.0.0.1
	cdn.test    A 127.0.0.1
	front.test  A 127.0.0.1
	silent.test A 127.0.0.1
`

// A fixture is a lab with baseZone, and the settings of a factory that writes to a file.
type fixture struct {
	*labtest.Lab
	prober        *check.Prober
	dns           *DNS
	file          string
	reloadCommand string
	dryRun        bool
	output        bytes.Buffer // the log and the difference
}

func newFixture(t *testing.T) *fixture {
	t.Parallel()
	f := &fixture{Lab: labtest.New(t), file: filepath.Join(t.TempDir(), "https.zone")}
	f.Zone(baseZone)
	f.useDNS(f.DNS.Addr.String(), "", Guard{})
	return f
}

// useDNS sets the factory's DNS server, local records and guard.
func (f *fixture) useDNS(server, localRecords string, guard dial.Guard) {
	cfg := svcbresolve.Config{
		Servers:     []string{server},
		RecordsFile: labtest.File(f.T, "local.zone", localRecords),
		RecordWait:  labtest.Patience,
		Timeout:     labtest.Patience,
	}
	resolver, err := svcbresolve.New(cfg)
	labtest.Check(f.T, err)
	f.T.Cleanup(resolver.Close)
	f.prober = check.NewProber(resolver, f.CA.Pool(), guard, labtest.Patience)
	f.T.Cleanup(f.prober.Close)
	f.dns, err = NewDNS(f.T.Context(), cfg)
	labtest.Check(f.T, err)
	f.T.Cleanup(f.dns.Close)
}

// A site is an origin whose document a test can change.
type site struct {
	*lab.Origin
	Source
	document atomic.Pointer[string]
}

// ServeHTTP serves the document. Until there is one, it redirects.
func (s *site) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	document := s.document.Load()
	if document == nil || r.URL.Path != check.WellKnownPath {
		http.Redirect(w, r, "/elsewhere", http.StatusFound)
		return
	}
	fmt.Fprint(w, *document)
}

func (f *fixture) startSite(host string) *site {
	s := new(site)
	s.Origin = f.Origin(&lab.Origin{Hosts: []string{host, lab.PublicName}, Handler: s})
	source, err := OriginSource(fmt.Sprintf("https://%s:%d", host, s.Port))
	labtest.Check(f.T, err)
	s.Source = source
	return s
}

// serve sets the document, from a format for its endpoints. Its TTL is 1.
func (s *site) serve(endpoints string, args ...any) {
	s.document.Store(new(`{"regeninterval": 2, "endpoints": [` + fmt.Sprintf(endpoints, args...) + `]}`))
}

// zoneLine returns the site's record with this data, as it is published.
func (s *site) zoneLine(data string) string { return s.Source.Name + ". 1 IN HTTPS " + data + "\n" }

// fileSource returns a source, for "OWNER TYPE", whose document is in a file.
func fileSource(t *testing.T, ownerAndType, document string) Source {
	source, err := NamedSource(ownerAndType + " " + labtest.File(t, "doc.json", document))
	labtest.Check(t, err)
	return source
}

func (f *fixture) newFactory(sources ...Source) *Factory {
	fragment, err := ToFile(f.file, f.reloadCommand, sources)
	labtest.Check(f.T, err)
	return &Factory{
		Sources:     sources,
		Prober:      f.prober,
		DNS:         f.dns,
		Output:      fragment,
		Concurrency: 4,
		DryRun:      f.dryRun,
		Diff:        &f.output,
		Log:         &f.output,
	}
}

// runOnce runs one round, as a new process would.
func (f *fixture) runOnce(sources ...Source) error {
	return f.newFactory(sources...).Once(f.T.Context())
}

// published returns the records in the file, if there is one.
func (f *fixture) published() string {
	text, _ := os.ReadFile(f.file)
	return strings.TrimPrefix(string(text), fragmentHeader)
}

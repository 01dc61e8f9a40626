package svcbresolve

import (
	"errors"
	"reflect"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/textfile"
	"github.com/svcbproxy/svcbproxy/internal/dns/zonefile"
)

// A recordsFile is what one reading of Config.RecordsFile or Config.Records gave.
type recordsFile struct {
	localRecords
	warnings []string
}

func readRecordsFile(cfg Config) (*recordsFile, error) {
	if cfg.RecordsFile == "" && cfg.Records == "" {
		return new(recordsFile), nil
	}
	zone, err := readZone(cfg)
	if err != nil {
		return nil, err
	}
	return &recordsFile{indexRecords(zone.Records), zone.Warnings}, nil
}

func readZone(cfg Config) (zonefile.Zone, error) {
	if cfg.Records == "" {
		return zonefile.Options{Origin: cfg.RecordsOrigin, OriginFlag: "--records-origin"}.Read(cfg.RecordsFile)
	}
	if cfg.RecordsFile != "" {
		return zonefile.Zone{}, errors.New("both Records and RecordsFile are set; give one")
	}
	const name = "Records" // in messages, where a file's name would be
	text, err := textfile.Zone.ReadStream(name, strings.NewReader(cfg.Records))
	if err != nil {
		return zonefile.Zone{}, err
	}
	return zonefile.Options{Origin: cfg.RecordsOrigin, OriginFlag: "RecordsOrigin"}.Parse(name, text)
}

// ReadRecords reads Config.RecordsFile again. The Resolver goes on with its old records until apply is called, so the
// caller can first make sure that the file was not being written. Answers from DNS stay in the cache.
func (r *Resolver) ReadRecords() (apply func(), err error) {
	records, err := readRecordsFile(r.cfg)
	if err != nil {
		return nil, err
	}
	return func() {
		old := r.records.Swap(records)
		if !reflect.DeepEqual(old.all, records.all) {
			r.flushResults()
		}
	}, nil
}

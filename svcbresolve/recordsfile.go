package svcbresolve

import "github.com/svcbproxy/svcbproxy/internal/dns/zonefile"

// A recordsFile is what one reading of Config.RecordsFile gave.
type recordsFile struct {
	localRecords
	warnings []string
}

func readRecordsFile(cfg Config) (*recordsFile, error) {
	if cfg.RecordsFile == "" {
		return new(recordsFile), nil
	}
	zone, err := zonefile.Options{Origin: cfg.RecordsOrigin, OriginFlag: "--records-origin"}.Read(cfg.RecordsFile)
	if err != nil {
		return nil, err
	}
	return &recordsFile{indexRecords(zone.Records), zone.Warnings}, nil
}

// ReadRecords reads Config.RecordsFile again. The Resolver goes on with its old records until apply is called, so the
// caller can first make sure that the file was not being written. Answers from DNS stay in the cache.
func (r *Resolver) ReadRecords() (apply func(), err error) {
	records, err := readRecordsFile(r.cfg)
	if err != nil {
		return nil, err
	}
	return func() {
		r.records.Store(records)
		r.dropResults()
		if r.cfg.OnFlush != nil {
			r.cfg.OnFlush()
		}
	}, nil
}

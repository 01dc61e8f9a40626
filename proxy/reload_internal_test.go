package proxy

import (
	"errors"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

func TestAFailureShowsUntilAReloadOfTheSameFilesSucceeds(t *testing.T) {
	s, err := Start(Config{Listen: []string{"127.0.0.1:0"}, DNS: svcbresolve.Config{Servers: []string{"off"}}})
	labtest.Check(t, err)
	defer s.Close()
	badRules, badRecords := errors.New("bad rules"), errors.New("bad records")

	for _, step := range []struct {
		result ReloadResult
		shown  error
	}{
		{ReloadResult{RecordsOnly: true, Err: badRecords}, badRecords},
		{ReloadResult{RecordsOnly: true}, nil},
		{ReloadResult{Err: badRules}, badRules},
		{ReloadResult{RecordsOnly: true, Err: badRecords}, badRecords},
		{ReloadResult{RecordsOnly: true}, badRules},
		{ReloadResult{RecordsOnly: true, Err: badRecords}, badRecords},
		{ReloadResult{}, nil},
	} {
		s.report(step.result)
		_, shown := s.reloadFailure()
		labtest.Equal(t, "the failure", shown, step.shown)
	}
}

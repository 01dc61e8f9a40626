package reload

import (
	"errors"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func TestAFailureShowsUntilAReloadOfTheSameFilesSucceeds(t *testing.T) {
	r := New(Config{OnResult: func(Result) {}})
	defer r.Close()
	badRules, badRecords := errors.New("bad rules"), errors.New("bad records")

	for _, step := range []struct {
		result Result
		shown  error
	}{
		{Result{RecordsOnly: true, Err: badRecords}, badRecords},
		{Result{RecordsOnly: true}, nil},
		{Result{Err: badRules}, badRules},
		{Result{RecordsOnly: true, Err: badRecords}, badRecords},
		{Result{RecordsOnly: true}, badRules},
		{Result{RecordsOnly: true, Err: badRecords}, badRecords},
		{Result{}, nil},
	} {
		r.report(step.result)
		_, shown := r.Failure()
		labtest.Equal(t, "the failure", shown, step.shown)
	}
}

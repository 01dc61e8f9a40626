package main

import (
	"bytes"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/svcbproxy/svcbproxy/internal/access/intercept"
	"github.com/svcbproxy/svcbproxy/internal/base/textfile"
	"github.com/svcbproxy/svcbproxy/internal/config"
	"github.com/svcbproxy/svcbproxy/internal/tool/trust"
)

func (a *app) caInstallCommand() *cobra.Command {
	options := &caOptions{loader: config.NewLoader()}
	cmd := &cobra.Command{
		Use:   "install [flags]",
		Short: "trust the interception CA in the system's store, Firefox, Chromium and Java",
		Example: `svcbproxy ca install --domain test
svcbproxy ca install --replace --domain test --domain dev.example.com
svcbproxy ca install --store firefox --store chromium`,
		Args: argCount(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			return a.installCA(cmd.Context(), options)
		},
	}
	replace := config.Switch(&options.replace, "replace", "uninstall the CA that is there, and make a new one")
	addFlags(cmd, options.domainFlag(), replace, options.storeFlag())
	addFlags(cmd, options.locationFlags()...)
	return cmd
}

func (a *app) caUninstallCommand() *cobra.Command {
	options := &caOptions{loader: config.NewLoader()}
	cmd := &cobra.Command{
		Use:     "uninstall [flags]",
		Short:   "undo what ca install changed",
		Example: "svcbproxy ca uninstall",
		Args:    argCount(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			return a.uninstallCA(cmd.Context(), options)
		},
	}
	addFlags(cmd, options.storeFlag())
	addFlags(cmd, options.locationFlags()...)
	return cmd
}

func (o *caOptions) storeFlag() *config.Flag {
	var names []string
	for _, kind := range trust.Kinds {
		names = append(names, string(kind))
	}
	choices := strings.Join(names, ", ")
	flag := config.Repeated("store", "KIND", "change only stores of this kind: "+choices, func(text string) error {
		for name := range strings.SplitSeq(strings.ToLower(text), ",") {
			if !slices.Contains(names, name) {
				return fmt.Errorf("%q is not one of %s%s", name, choices, config.Suggest(name, names, ""))
			}
			o.kinds = append(o.kinds, trust.Kind(name))
		}
		return nil
	})
	flag.Words = names
	return flag
}

func (o *caOptions) chosenKinds() []trust.Kind {
	if len(o.kinds) == 0 {
		return trust.Kinds
	}
	return o.kinds
}

// A trustJob is one run of ca install or ca uninstall.
type trustJob struct {
	machine  *trust.Machine
	record   *trust.Record
	dir      string // the setting intercept-ca
	caFile   string
	kinds    []trust.Kind // from --store
	outcomes map[trust.Outcome]int
}

func (a *app) startTrustJob(options *caOptions) (*trustJob, error) {
	machine, err := trust.ThisMachine()
	if err != nil {
		return nil, err
	}
	a.environ = os.Environ() // under sudo, HOME has just changed
	settings, err := a.loadSettings(options.loader)
	if err != nil {
		return nil, err
	}
	job := &trustJob{machine: machine, dir: settings.InterceptCA, kinds: options.kinds, outcomes: map[trust.Outcome]int{}}
	job.caFile, err = intercept.CertificateFile(job.dir)
	if err != nil {
		return nil, err
	}
	machine.OnElevate = func(command []string) { a.logf("running %s", strings.Join(command, " ")) }
	machine.Report = func(result trust.Result) {
		job.outcomes[result.Outcome]++
		a.printTrustResult(result)
	}
	job.record, err = trust.OpenRecord()
	return job, err
}

func (a *app) printTrustResult(result trust.Result) {
	about := slices.DeleteFunc([]string{result.Path, result.Detail}, func(part string) bool { return part == "" })
	fmt.Fprintf(a.stdout, "%-8s %-9s %s\n", result.Outcome, result.Kind, textfile.Printable(strings.Join(about, ": ")))
}

// concerns reports whether a change was made for a CA in the job's place. That CA may be gone, so that its file's name
// cannot be found out any more.
func (j *trustJob) concerns(change *trust.Change) bool {
	folder := filepath.Dir(j.caFile)
	_, err := os.Stat(change.CAFile)
	wasThere := err != nil && (change.CAFile == folder || filepath.Dir(change.CAFile) == folder)
	return change.CAFile == j.caFile || wasThere
}

// existingCA returns the certificate of the job's CA, or nil if none can be read. It makes no CA.
func (j *trustJob) existingCA() *x509.Certificate {
	if _, err := os.Stat(j.caFile); err != nil {
		return nil
	}
	issuer, err := intercept.Open(j.dir)
	if err != nil {
		return nil
	}
	return issuer.Anchor()
}

// command returns a line such as "svcbproxy ca install", for the job's CA and no other stores than the job's.
func (j *trustJob) command(verb string) string {
	words := []string{commandForCA(verb, j.dir)}
	for _, kind := range j.kinds {
		words = append(words, "--store", string(kind))
	}
	return strings.Join(words, " ")
}

// stopped explains an error that ended the job early.
func (j *trustJob) stopped(verb string, err error) error {
	if errors.Is(err, context.Canceled) {
		return fmt.Errorf("interrupted. To finish, run %s", j.command(verb))
	}
	return err
}

func (j *trustJob) failure(verb string) error {
	if j.outcomes[trust.Failed] == 0 {
		return nil
	}
	return fmt.Errorf("%d of the stores failed. Mend the cause and run %s, or choose other stores with --store",
		j.outcomes[trust.Failed], j.command(verb))
}

func (a *app) installCA(ctx context.Context, options *caOptions) error {
	job, err := a.startTrustJob(options)
	if err != nil {
		return err
	}
	if options.replace {
		if err := a.retireCA(job); err != nil {
			return err
		}
	}
	issuer, err := openCA(job.dir, options.domains)
	if err != nil {
		return err
	}
	a.describeCA(issuer, job.dir)

	cert := issuer.Anchor()
	isOfFormerCA := func(change *trust.Change) bool {
		return job.concerns(change) && !bytes.Equal(change.Certificate, cert.Raw)
	}
	if slices.ContainsFunc(job.record.Changes, isOfFormerCA) {
		fmt.Fprintln(a.stderr, "The CA that was there before is uninstalled first.")
	}
	if err := job.machine.Uninstall(ctx, job.record, isOfFormerCA); err != nil {
		return job.stopped("install", err)
	}
	if err := job.machine.Install(ctx, job.record, job.caFile, cert, options.chosenKinds()); err != nil {
		return job.stopped("install", err)
	}
	if job.outcomes[trust.Added] > 0 {
		fmt.Fprintf(a.stderr, "Restart any browser that is open. To undo this: %s\n", commandForCA("uninstall", job.dir))
	}
	if job.outcomes[trust.Added]+job.outcomes[trust.Present]+job.outcomes[trust.Failed] == 0 {
		return errors.New("found no store to put the CA in")
	}
	return job.failure("install")
}

// retireCA moves the job's CA away, and leaves the job pointing at the place of the new one.
func (a *app) retireCA(job *trustJob) error {
	folder, err := intercept.Retire(job.dir)
	if folder == "" {
		return err
	}
	fmt.Fprintf(a.stderr, "The old CA is now in %s. Delete that once no device trusts it.\n", textfile.Printable(folder))
	fmt.Fprintln(a.stderr, "Restart a proxy that is running without --watch: it still signs with the old CA.")
	if job.dir != "" {
		job.dir = filepath.Dir(folder) // the setting may have named a file, which has just moved
	}
	job.caFile, err = intercept.CertificateFile(job.dir)
	return err
}

func (a *app) uninstallCA(ctx context.Context, options *caOptions) error {
	job, err := a.startTrustJob(options)
	if err != nil {
		return err
	}
	cert := job.existingCA()
	isOfThisCA := func(change *trust.Change) bool {
		return job.concerns(change) || cert != nil && bytes.Equal(change.Certificate, cert.Raw)
	}
	if cert != nil {
		if err := job.machine.Recall(ctx, job.record, job.caFile, cert, options.chosenKinds()); err != nil {
			return job.stopped("uninstall", err)
		}
	}
	chosen := func(change *trust.Change) bool {
		return isOfThisCA(change) && slices.Contains(options.chosenKinds(), change.Kind)
	}
	if err := job.machine.Uninstall(ctx, job.record, chosen); err != nil {
		return job.stopped("uninstall", err)
	}
	if len(job.outcomes) == 0 {
		fmt.Fprintf(a.stdout, "nothing to undo for %s\n", textfile.Printable(job.caFile))
	}
	if job.outcomes[trust.Removed] > 0 {
		fmt.Fprintln(a.stderr, "Restart any browser that is open. The CA's own files were not touched.")
	}
	var others []string
	for _, change := range job.record.Changes {
		if !isOfThisCA(change) && !slices.Contains(others, change.CAFile) {
			others = append(others, change.CAFile)
			a.logf("another CA is still installed: %s", commandForCA("uninstall", change.CAFile))
		}
	}
	return job.failure("uninstall")
}

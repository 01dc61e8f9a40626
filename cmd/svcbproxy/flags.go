package main

import (
	"errors"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/svcbproxy/svcbproxy/internal/config"
)

// A flagValue adapts a config.Flag to pflag.Value.
type flagValue struct{ flag *config.Flag }

func (v flagValue) Set(value string) error { return v.flag.Set(value) }

// String returns the default, which is all that pflag needs it for.
func (v flagValue) String() string { return v.flag.Default }

// Type tells cobra's completion whether to offer the flag again after it has been given.
func (v flagValue) Type() string {
	if v.flag.IsList() {
		return "stringArray"
	}
	return "string"
}

// addFlags gives cmd the flags. The help lists them in the order in which they are added.
func addFlags(cmd *cobra.Command, flags ...*config.Flag) {
	cmd.Flags().SortFlags = false
	for _, f := range flags {
		added := cmd.Flags().VarPF(flagValue{f}, f.Name, "", f.Help)
		if f.IsSwitch() {
			added.NoOptDefVal = "true"
		}
		if err := cmd.RegisterFlagCompletionFunc(f.Name, completeValue(f)); err != nil {
			panic(err) // only for a flag that is missing or was added twice
		}
	}
}

// flagsOf returns the flags that addFlags gave cmd.
func flagsOf(cmd *cobra.Command) config.Flags {
	var flags config.Flags
	cmd.Flags().VisitAll(func(f *pflag.Flag) {
		if value, ok := f.Value.(flagValue); ok {
			flags = append(flags, value.flag)
		}
	})
	return flags
}

// flagError turns an error of pflag's into a usage error in our words.
func flagError(cmd *cobra.Command, err error) error {
	flags := flagsOf(cmd)
	if unknown, ok := errors.AsType[*pflag.NotExistError](err); ok {
		name := unknown.GetSpecifiedName()
		return usagef("unknown flag --%s%s", name, config.Suggest(name, flags.Names(), "--"))
	}
	if missing, ok := errors.AsType[*pflag.ValueRequiredError](err); ok {
		f := flags.Find(missing.GetFlag().Name)
		return usagef("--%s needs a value: %s", f.Name, f.Arg)
	}
	if invalid, ok := errors.AsType[*pflag.InvalidValueError](err); ok {
		// pflag's own message quotes the value, which may hold a password.
		return usagef("--%s: %w", invalid.GetFlag().Name, invalid.Unwrap())
	}
	return usageError{err}
}

package outbound

import (
	"crypto/x509"
	"reflect"
	"slices"
	"testing"
)

// A setting that is added to either Config and not compared would be ignored by every reload.
func TestEverySettingIsCompared(t *testing.T) {
	expectEachFieldCompared(t, sameDNS, "OnQuery", "OnFlush")
	expectEachFieldCompared(t, sameDial, "Network", "Resolver", "IsOwn", "OnWarning")
}

func expectEachFieldCompared[C any](t *testing.T, same func(a, b C) bool, noSettings ...string) {
	var unset C
	if !same(unset, unset) {
		t.Fatalf("a %T differs from itself", unset)
	}
	for field := range reflect.TypeFor[C]().Fields() {
		if slices.Contains(noSettings, field.Name) {
			continue
		}
		var changed C
		reflect.ValueOf(&changed).Elem().FieldByIndex(field.Index).Set(nonZero(field.Type))
		if same(unset, changed) {
			t.Errorf("%T.%s is not compared", unset, field.Name)
		}
	}
}

func nonZero(of reflect.Type) reflect.Value {
	switch {
	case of == reflect.TypeFor[*x509.CertPool]():
		return reflect.ValueOf(x509.NewCertPool())
	case of.Kind() == reflect.Pointer:
		return reflect.New(of.Elem())
	case of.Kind() == reflect.Slice:
		return reflect.MakeSlice(of, 1, 1)
	case of.Kind() == reflect.Bool:
		return reflect.ValueOf(true)
	}
	return reflect.ValueOf(1).Convert(of)
}

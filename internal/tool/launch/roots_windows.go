package launch

import (
	"bytes"
	"crypto/x509"
	"unsafe"

	"golang.org/x/sys/windows"
)

// systemRoots returns the user's view of the store of trusted roots, which includes the machine's.
func systemRoots() (roots []*x509.Certificate) {
	store, err := windows.CertOpenSystemStore(0, windows.StringToUTF16Ptr("ROOT"))
	if err != nil {
		return nil
	}
	defer windows.CertCloseStore(store, 0) //nolint:errcheck // Nothing was written.
	var entry *windows.CertContext
	for {
		entry, err = windows.CertEnumCertificatesInStore(store, entry) // it frees the entry before
		if err != nil {
			return roots
		}
		root, err := x509.ParseCertificate(bytes.Clone(unsafe.Slice(entry.EncodedCert, entry.Length)))
		if err == nil {
			roots = append(roots, root)
		}
	}
}

package intercept

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/certauth"
)

// CertificateFile returns the absolute path that the certificate of the authority in dir has, or would have.
func CertificateFile(dir string) (string, error) {
	certFile, _, err := paths(dir)
	if err != nil {
		return "", err
	}
	return filepath.Abs(certFile)
}

// IsOwn reports whether the proxy made the authority whose certificate is in the file.
func IsOwn(certFile string) bool { return strings.HasPrefix(certauth.NameIn(certFile), namePrefix) }

// Retire moves the authority in dir to a new folder below it, so that Open makes another. It returns that folder, or
// nothing if there was no authority. It leaves alone one that the proxy did not make, which other tools may use.
func Retire(dir string) (string, error) {
	certFile, keyFile, err := paths(dir)
	if err != nil || absent(certFile) && absent(keyFile) {
		return "", err
	}
	if !IsOwn(certFile) || certFile == keyFile || absent(keyFile) {
		return "", fmt.Errorf("%s is not a CA as svcbproxy makes them, so it stays. Move it away, or give --intercept-ca a new folder",
			certFile)
	}
	folder, err := os.MkdirTemp(filepath.Dir(certFile), "replaced-"+time.Now().Format(time.DateOnly)+"-")
	if err != nil {
		return "", err
	}
	keptKey := filepath.Join(folder, filepath.Base(keyFile))
	if err := os.Rename(keyFile, keptKey); err != nil {
		return "", err
	}
	if err := os.Rename(certFile, filepath.Join(folder, filepath.Base(certFile))); err != nil {
		return "", errors.Join(err, os.Rename(keptKey, keyFile))
	}
	return folder, nil
}

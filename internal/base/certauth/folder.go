package certauth

import (
	"os"
	"path/filepath"
)

// Files are the paths of an authority's certificate and key, which may be the same.
type Files struct{ Cert, Key string }

func (f Files) in(dir string) Files {
	return Files{filepath.Join(dir, f.Cert), filepath.Join(dir, f.Key)}
}

var (
	ownFiles    = Files{"ca.pem", "ca.key"}
	mkcertFiles = Files{"rootCA.pem", "rootCA-key.pem"}
	// knownFiles has the names that an authority's files have in a folder. The first pair that is there counts.
	knownFiles = []Files{ownFiles, {"ca.crt", "ca.key"}, {"ca.pem", "ca-key.pem"}, mkcertFiles}
	// bundles are not read. They are found so that the user is told how to convert them, and gets no second authority.
	bundles = []string{"ca.p12", "ca.pfx"}
)

// Locate returns the files of the authority at path, which is its folder, one file of a pair, or a file that holds both
// parts. They need not exist: for a folder without an authority, they are the files to make.
func Locate(path string) Files {
	info, err := os.Stat(path)
	if err != nil || info.IsDir() {
		return locateInFolder(path)
	}
	for _, known := range knownFiles {
		pair := known.in(filepath.Dir(path))
		isPart := pair.Cert == filepath.Clean(path) || pair.Key == filepath.Clean(path)
		if isPart && exists(pair.Cert) && exists(pair.Key) {
			return pair
		}
	}
	return Files{path, path}
}

func locateInFolder(dir string) Files {
	own, mkcert := ownFiles.in(dir), mkcertFiles.in(dir)
	hasOwnPart := exists(own.Cert) || exists(own.Key)
	for _, known := range knownFiles {
		pair := known.in(dir)
		// Devices may trust an authority of ours that has lost a file, so another does not quietly take its place.
		displacesOwn := hasOwnPart && known == mkcertFiles
		if exists(pair.Cert) && exists(pair.Key) && !displacesOwn {
			return pair
		}
	}
	switch {
	case hasOwnPart && holdsKey(own.Cert):
		return Files{own.Cert, own.Cert}
	case hasOwnPart:
		return own
	case exists(mkcert.Cert) || exists(mkcert.Key):
		return mkcert
	}
	for _, name := range bundles {
		bundle := Files{name, name}.in(dir)
		if exists(bundle.Cert) {
			return bundle
		}
	}
	return own
}

func holdsKey(file string) bool {
	c, err := readContents(file)
	if err != nil {
		return false
	}
	_, err = c.key()
	return err == nil
}

// RootsFile returns path, or if that is the folder of an authority, its certificate.
func RootsFile(path string) string {
	info, err := os.Stat(path)
	if err != nil || !info.IsDir() {
		return path
	}
	cert := locateInFolder(path).Cert
	if !exists(cert) {
		return path
	}
	return cert
}

package hostname

import "testing"

func TestFinalDotIsSeenInEachSpelling(t *testing.T) {
	for url, want := range map[string]bool{
		"a.test.": true, "a.test.:81": true, "https://a.test./x": true, "http://a.test\u3002?q": true,
		"a.test": false, "https://a.test/x.": false, "a.test/?u=http://b.test.": false, "[::1]:80": false, "": false,
	} {
		got := IsAbsoluteInURL(url)
		if got != want {
			t.Errorf("%q: got %v", url, got)
		}
	}
}

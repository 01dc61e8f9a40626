//go:build unix && !linux && !darwin

package sock

func unacked(uintptr) (n int, known bool) { return 0, false }
func unsent(uintptr) int                  { return 0 }
func progress(uintptr) int64              { return 0 }
func limitUnsent(uintptr, int)            {}
func forbidFragments(uintptr, bool)       {}
func takeError(fd uintptr) error          { return socketError(fd) }
func isShutDown(uintptr) bool             { return false }

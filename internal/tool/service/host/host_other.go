//go:build !windows

package host

var windowsAPI Windows

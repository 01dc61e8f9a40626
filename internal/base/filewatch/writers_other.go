//go:build !linux

package filewatch

import (
	"io/fs"
	"time"
)

// quietPeriod is all that tells a writer that has finished from one that pauses.
const quietPeriod = time.Second

func changeTime(info fs.FileInfo) time.Time { return info.ModTime() }

// writers would tell whether a program has a file open for writing, which only Linux is asked.
type writers struct{}

func newWriters() *writers           { return new(writers) }
func (*writers) watch([]string)      {}
func (*writers) hasOpen(string) bool { return false }
func (*writers) close()              {}

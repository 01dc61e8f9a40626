package filewatch

import (
	"io/fs"
	"maps"
	"os"
	"slices"

	"github.com/svcbproxy/svcbproxy/internal/base/textfile"
)

// blockSize is the least that a program buffers. A smaller file is written in one piece, or not at all.
const blockSize = 4096

// Outlines have, by path, enough of some files to tell later that a writer has failed. Such a writer closes its file too.
type Outlines map[string]outline

type outline struct {
	info          fs.FileInfo
	isBlank       bool
	endsInNewline bool
}

// Outlines looks into the regular files of the snapshot.
func (s Snapshot) Outlines() Outlines {
	outlines := Outlines{}
	for path, info := range s {
		if info != nil && info.Mode().IsRegular() {
			outlines[path] = outline{info: info, isBlank: textfile.IsBlank(path), endsInNewline: lastByte(path, info) == '\n'}
		}
	}
	return outlines
}

// lastByte returns 0 if there is none to read.
func lastByte(path string, info fs.FileInfo) byte {
	file, err := os.Open(path)
	if err != nil {
		return 0
	}
	defer file.Close()
	var last [1]byte
	_, _ = file.ReadAt(last[:], info.Size()-1)
	return last[0]
}

// Emptied returns the sorted paths of the files that have text, and only white space in later.
func (o Outlines) Emptied(later Outlines) []string {
	return o.matching(later, func(before, after outline) bool { return !before.isBlank && after.isBlank })
}

// CutShort returns the sorted paths of the large files that were overwritten with less, which stops within a line. A file
// that was renamed into place is never one: that is how a writer says that it has finished.
func (o Outlines) CutShort(later Outlines) []string {
	return o.matching(later, func(before, after outline) bool {
		wasLarge := before.info.Size() > blockSize
		hasShrunk := os.SameFile(before.info, after.info) && after.info.Size() < before.info.Size()
		stopsWithinLine := before.endsInNewline && !after.endsInNewline && !after.isBlank
		return wasLarge && hasShrunk && stopsWithinLine
	})
}

func (o Outlines) matching(later Outlines, matches func(before, after outline) bool) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(o)), func(path string) bool {
		after, exists := later[path]
		return !exists || !matches(o[path], after)
	})
}

package config

import "strings"

// Suggest returns the end of an error message, "; did you mean PREFIXCHOICE?", with the choice that is closest to a
// mistyped word. It returns "" if none is close. Letter case does not count, and "_" counts as "-".
func Suggest(word string, choices []string, prefix string) string {
	word = fold(word)
	maxEdits := 2
	if len(word) < 3 {
		maxEdits = 1 // two edits would turn it into any other short word
	}
	best, fewestEdits := "", maxEdits+1
	for _, choice := range choices {
		edits := editDistance(word, fold(choice))
		if edits < fewestEdits {
			best, fewestEdits = choice, edits
		}
	}
	if best == "" {
		return ""
	}
	return "; did you mean " + prefix + best + "?"
}

func fold(word string) string {
	return strings.ReplaceAll(strings.ToLower(word), "_", "-")
}

// editDistance returns the Levenshtein distance: how many bytes must be inserted, deleted or replaced to turn a into b.
func editDistance(a, b string) int {
	// After round i, previous[j] is the distance between a[:i+1] and b[:j].
	previous := make([]int, len(b)+1)
	current := make([]int, len(b)+1)
	for j := range previous {
		previous[j] = j
	}
	for i := range len(a) {
		current[0] = i + 1
		for j := range len(b) {
			replace := previous[j]
			if a[i] != b[j] {
				replace++
			}
			insert := current[j] + 1
			remove := previous[j+1] + 1
			current[j+1] = min(replace, insert, remove)
		}
		previous, current = current, previous
	}
	return previous[len(b)]
}

package config

import "strings"

// Suggest returns "; did you mean ...?" with the choice closest to a mistyped word, or nothing if none is close.
func Suggest(word string, choices []string, prefix string) string {
	word = strings.ReplaceAll(strings.ToLower(word), "_", "-")
	best, bestDistance := "", min(3, len(word)/3+2)
	for _, choice := range choices {
		if d := distance(word, strings.ReplaceAll(strings.ToLower(choice), "_", "-")); d < bestDistance {
			best, bestDistance = choice, d
		}
	}
	if best == "" {
		return ""
	}
	return "; did you mean " + prefix + best + "?"
}

// distance is Levenshtein's.
func distance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0]++
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j+1]+1, row[j]+1)
		}
	}
	return row[len(b)]
}

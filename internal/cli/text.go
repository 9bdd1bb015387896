package cli

import (
	"strconv"
	"strings"
	"unicode"
)

// Printable escapes what could steer a terminal. Ids and reasons are anyone's to write.
func Printable(text string) string {
	var safe strings.Builder
	for _, r := range text {
		if r == '\n' || r == '\t' || unicode.IsGraphic(r) {
			safe.WriteRune(r)
		} else {
			safe.WriteString(strings.Trim(strconv.QuoteRuneToASCII(r), "'"))
		}
	}
	return safe.String()
}

// Word returns someone else's text as one word on one line, in quotes if it needs them.
func Word(text string) string {
	if text == "" || strings.ContainsFunc(text, func(r rune) bool { return unicode.IsSpace(r) || !unicode.IsGraphic(r) }) {
		return strconv.Quote(text)
	}
	return text
}

// Count returns a number and a noun that agrees with it, such as "1 key" or "2 keys".
func Count[N int | uint64](n N, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return strconv.FormatUint(uint64(n), 10) + " " + many
}

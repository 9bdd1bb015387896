package api

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"
)

// TreeHead names one state of a log. Signed as a C2SP note, it is a checkpoint.
type TreeHead struct {
	Origin string `json:"origin"`
	Size   uint64 `json:"size"`
	Root   Hash   `json:"root"`
}

// Text returns the three lines that a checkpoint signs and a stamp dates.
func (h TreeHead) Text() string {
	return h.Origin + "\n" + strconv.FormatUint(h.Size, 10) + "\n" + h.Root.String() + "\n"
}

// ParseTreeHead is the inverse of [TreeHead.Text]. It checks no signature.
func ParseTreeHead(text string) (TreeHead, error) {
	lines := strings.Split(text, "\n")
	if len(lines) == 4 && lines[0] != "" {
		size, sizeErr := strconv.ParseUint(lines[1], 10, 63)
		root, rootErr := ParseHash(lines[2])
		head := TreeHead{Origin: lines[0], Size: size, Root: root}
		if sizeErr == nil && rootErr == nil && head.Text() == text {
			return head, nil
		}
	}
	return TreeHead{}, errors.New("a checkpoint is three lines: the origin, a decimal size and a base64 root")
}

// Heartbeat is the log's word that every leaf it acknowledged before Time
// lies below Size. It is signed as a note, with the checkpoint key.
type Heartbeat struct {
	TreeHead
	Time time.Time `json:"time"`
}

// The second line is not a number, so no verifier takes a heartbeat for a checkpoint.
const heartbeatLayout = "receiptlog.heartbeat v1\norigin %s\nsize %d\nroot %s\ntime %s\n"

// Text returns the lines that the log signs. Time is cut to milliseconds.
func (b Heartbeat) Text() string {
	return fmt.Sprintf(heartbeatLayout, b.Origin, b.Size, b.Root, b.Time.UTC().Format("2006-01-02T15:04:05.000Z"))
}

// ParseHeartbeat is the inverse of [Heartbeat.Text]. It checks no signature.
func ParseHeartbeat(text string) (Heartbeat, error) {
	var beat Heartbeat
	var root, at string
	if _, err := fmt.Sscanf(text, heartbeatLayout, &beat.Origin, &beat.Size, &root, &at); err == nil {
		var rootErr, timeErr error
		beat.Root, rootErr = ParseHash(root)
		beat.Time, timeErr = time.Parse(time.RFC3339, at)
		if rootErr == nil && timeErr == nil && beat.Text() == text {
			return beat, nil
		}
	}
	return Heartbeat{}, errors.New("not a version 1 heartbeat")
}

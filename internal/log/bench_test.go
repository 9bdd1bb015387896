package log

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/receiptlog/receiptlog/api"
)

// The lengths of a typical statement and of a stamp.
const statementBytes, stampBytes = 1024, 1536

// commit appends count statements and a stamp. Like a client, it waits out ErrBusy.
func commit(b *testing.B, l *Log, count int) {
	noise := make([]byte, count*statementBytes+stampBytes)
	_, _ = rand.NewChaCha8(l.Head().Root).Read(noise) // never fails
	leaves := make([][]byte, count)
	for i := range leaves {
		leaves[i], noise = noise[:statementBytes], noise[statementBytes:]
	}
	for {
		err := l.Append(b.Context(), leaves, func(api.TreeHead) []byte { return noise })
		if !errors.Is(err, ErrBusy) {
			check(b, err)
			return
		}
		time.Sleep(time.Millisecond)
	}
}

func BenchmarkAppend(b *testing.B) {
	for _, count := range []int{1, 16, 256} {
		b.Run(fmt.Sprint("statements=", count), func(b *testing.B) {
			l := openWith(b, emptyDir(b), defaultTuning)
			b.ReportAllocs()
			for b.Loop() {
				commit(b, l, count)
			}
			b.ReportMetric(float64(b.N*count)/b.Elapsed().Seconds(), "statements/s")
		})
	}
}

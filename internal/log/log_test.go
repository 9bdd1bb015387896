package log

import (
	"fmt"
	"testing"
)

func TestAgreesWithOtherImplementations(t *testing.T) {
	for _, size := range []uint64{0, 1, 255, 256, 257, 65536 + 300} {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			t.Parallel()
			dir := emptyDir(t)
			l := open(t, dir)
			grow(t, l, size, size/7+1)
			checkLog(t, l, size)
			killed := copyDir(t, dir)
			publish(t, l)
			checkLog(t, l, size)
			check(t, l.Close())
			checkStoredTiles(t, dir, size)

			checkLog(t, open(t, killed), size)
			l = open(t, dir)
			checkLog(t, l, size)
			grow(t, l, size+2, 1)
			checkLog(t, l, size+2)
			check(t, l.Close())
			checkStoredTiles(t, dir, size+2)
		})
	}
}

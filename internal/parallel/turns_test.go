package parallel

import (
	"sync"
	"sync/atomic"
	"testing"
)

func TestALoneStatementDoesNotQueueBehindBatches(t *testing.T) {
	const batches = 20
	var callers sync.WaitGroup
	var done atomic.Int64
	begun, release := make(chan bool, batches), make(chan bool)
	for range batches {
		callers.Go(func() {
			InTurn(3, func(i int) {
				if i == 0 {
					begun <- true
				}
				<-release
				done.Add(1)
			})
		})
	}
	for range cap(turns) {
		<-begun
	}
	InTurn(1, func(int) { done.Add(1) })
	if len(begun) > 0 {
		t.Errorf("%d batches began out of turn", len(begun))
	}
	close(release)
	if callers.Wait(); done.Load() != 3*batches+1 {
		t.Errorf("%d calls were made", done.Load())
	}
}

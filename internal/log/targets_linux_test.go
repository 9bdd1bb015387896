package log

import (
	"flag"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"
)

var targetLeaves = flag.Uint64("leaves", 2_000_000, "the size to which BenchmarkTargetsAtFullLoad grows a log")

// atMost reports a figure, and fails if it is past its target.
func atMost(b *testing.B, target, figure float64, unit string) {
	b.Helper()
	b.ReportMetric(figure, unit)
	if figure > target {
		b.Errorf("%.2f %s is past the target of %.2f", figure, unit, target)
	}
}

func BenchmarkTargetsAt50PerSecond(b *testing.B) {
	const statements = 750
	for b.Loop() {
		l := openWith(b, emptyDir(b), defaultTuning)
		before, tick := bytesWritten(b), time.Tick(time.Second/50)
		for range statements {
			<-tick
			commit(b, l, 1)
		}
		check(b, l.Close())
		written := bytesWritten(b) - before
		if written < statements*statementBytes {
			b.Skip("this file system does not count writes; set TMPDIR to a disk")
		}
		atMost(b, 20, written/1000/statements, "KB-written/statement")
	}
}

// bytesWritten counts the pages that this process has given the disk to write.
func bytesWritten(b *testing.B) (count float64) {
	_, rest, _ := strings.Cut(string(must(os.ReadFile("/proc/self/io"))), "\nwrite_bytes:")
	check(b, errorOf(fmt.Sscan(rest, &count)))
	return count
}

func BenchmarkTargetsAtFullLoad(b *testing.B) {
	const count = 256
	for b.Loop() {
		dir := emptyDir(b)
		l := openWith(b, dir, defaultTuning)
		var heaps []float64
		var peak, used, leafBytes float64
		for _, size := range []uint64{*targetLeaves / 10, *targetLeaves} {
			for commits := 1; l.Head().Size < size; commits++ {
				commit(b, l, count)
				leafBytes += count*statementBytes + stampBytes
				if commits%200 == 0 {
					peak = max(peak, liveHeap())
				}
			}
			used = max(used, diskInUse(dir)/leafBytes)
			publish(b, l)
			heaps = append(heaps, liveHeap())
		}
		atMost(b, 2, used, "disk/leaves")
		atMost(b, 1, heaps[1]-heaps[0], "MB-heap-growth")
		atMost(b, 256, peak, "MB-heap-peak")
		check(b, l.Close())
		atMost(b, 1000, reopen(b, dir), "ms-reopen")

		// The slowest start: a crash with as much in the journal as the log allows.
		unpublished := defaultTuning
		unpublished.publishInterval, unpublished.maxBacklog = time.Hour, 1<<40
		l = openWith(b, dir, unpublished)
		for l.writer.(*local).backlog.Load() < defaultTuning.maxBacklog {
			commit(b, l, count)
		}
		_ = l.stop(syscall.EIO, diskRemedy)
		l.Close()
		atMost(b, 1000, reopen(b, dir), "ms-reopen-after-crash")
	}
}

func reopen(b *testing.B, dir string) (milliseconds float64) {
	start := time.Now()
	l := openWith(b, dir, defaultTuning)
	defer l.Close()
	return time.Since(start).Seconds() * 1000
}

func liveHeap() (megabytes float64) {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc) / 1e6
}

// diskInUse passes over files that the log deletes meanwhile.
func diskInUse(dir string) (bytes float64) {
	_ = filepath.Walk(dir, func(_ string, info fs.FileInfo, err error) error {
		if err == nil {
			bytes += float64(info.Sys().(*syscall.Stat_t).Blocks) * 512
		}
		return nil
	})
	return bytes
}

package e2e

import (
	"bufio"
	"errors"
	"fmt"
	"os"
	"syscall"
	"testing"
)

const smallDisk = 8 << 20

// mountSmallDisk puts a tmpfs at name. It lives in the namespace of a process that
// ends with the test. This skips, even in CI, where the system does not allow that.
func (sh *shell) mountSmallDisk(name string) {
	t := sh.t
	point := t.TempDir()
	holder := sh.command(t.Context(), "sh", "-c", `mount -t tmpfs -o size=$1 tmpfs "$0" && echo mounted && read line`, point, fmt.Sprint(smallDisk))
	holder.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:  syscall.CLONE_NEWUSER | syscall.CLONE_NEWNS,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}},
	}
	_, inErr := holder.StdinPipe()
	output, outErr := holder.StdoutPipe()
	must(t, errors.Join(inErr, outErr))
	err := holder.Start()
	if err == nil {
		t.Cleanup(func() { _ = holder.Wait() }) // The end of the test's context kills it.
		_, err = bufio.NewReader(output).ReadString('\n')
	}
	if err != nil {
		t.Skipf("this system lets a test mount no file system: %v", err)
	}
	must(t, os.Symlink(fmt.Sprintf("/proc/%d/root%s", holder.Process.Pid, point), sh.path(name)))
}

// fill takes all but some bytes of the disk that holds name, and returns a function that frees them.
func (sh *shell) fill(name string, spare int) (free func()) {
	file, err := os.Create(sh.path(name))
	must(sh.t, err)
	defer file.Close()
	written, err := file.Write(make([]byte, smallDisk))
	if !errors.Is(err, syscall.ENOSPC) && written < smallDisk {
		sh.t.Fatal(err)
	}
	must(sh.t, file.Truncate(int64(max(0, written-spare))))
	return func() { must(sh.t, os.Remove(sh.path(name))) }
}

func TestFullDisk(t *testing.T) {
	t.Parallel()
	const dir, remedy = "disk/log", "free some space"
	for _, spare := range []int{0, 300 << 10} {
		t.Run(fmt.Sprint(spare, " bytes left"), func(t *testing.T) {
			t.Parallel()
			sh := newShell(t)
			sh.mountSmallDisk("disk")
			free := sh.fill("disk/ballast", 0)
			sh.fail("logd", "--data", dir, "--listen", "127.0.0.1:0").says("no space left")
			free()

			log := sh.startLog(dir)
			p := enrol(t, log)
			p.revoke(t, log)
			must(t, p.submit(t, log.client, 200))
			log.stop()

			// There is room for a checkpoint, but not for the table that the index now writes.
			free = sh.fill("disk/ballast", 24<<10)
			sh.fail("logd", "--data", dir, "--listen", "127.0.0.1:0").says(remedy)
			free()

			log = sh.startLog(dir)
			p.received = p.received[:1]
			free = sh.fill("disk/ballast", spare)
			for full := false; !full; {
				full = p.submit(t, log.client, 20) != nil
			}
			log.await(remedy)
			log.kill()

			free()
			if complaint := p.keptBy(sh, dir); complaint != "" {
				t.Errorf("with room again, the log says %q", complaint)
			}
		})
	}
}

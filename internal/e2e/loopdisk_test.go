package e2e

import (
	"os"
)

// loopDisk is an ext4 file system in an image file. What has not been synced is
// in the kernel's cache alone, so a copy of the image is the disk after a power cut.
type loopDisk struct {
	*shell
	mountPoint string
}

const diskImage = "disk.img"

func (sh *shell) mountLoopDisk(mountPoint string) *loopDisk {
	must(sh.t, os.Mkdir(sh.path(mountPoint), 0o755))
	// Nothing may write to the image in the background while it is copied.
	sh.run("mkfs.ext4", "-q", "-b", "4096", "-J", "size=4", "-E", "lazy_itable_init=0,lazy_journal_init=0", diskImage, "1G")
	disk := &loopDisk{sh, mountPoint}
	disk.mount()
	sh.t.Cleanup(func() { sh.run("umount", mountPoint) })
	return disk
}

func (d *loopDisk) mount() { d.run("mount", "-o", "loop,commit=600", diskImage, d.mountPoint) }

// cutPower needs every process that used the disk to be dead.
func (d *loopDisk) cutPower() {
	d.run("cp", "--sparse=always", diskImage, "after-cut.img")
	d.run("umount", d.mountPoint)
	must(d.t, os.Rename(d.path("after-cut.img"), d.path(diskImage)))
	d.mount()
}

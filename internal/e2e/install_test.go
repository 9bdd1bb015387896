package e2e

import (
	"flag"
	"testing"
)

var installed = flag.String("installed", "", "a `folder` of installed binaries that must run the README's tour")

func TestInstalledBinariesRunTheTour(t *testing.T) {
	if *installed == "" {
		t.Skip("deploy/check-install.sh runs this")
	}
	// This shell builds nothing, so no other binary can stand in for a missing one.
	runTour(t, &shell{t: t, dir: t.TempDir()}, *installed)
}

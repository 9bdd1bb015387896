package log

import "testing"

// testdata/v1 is a log as a crash left it: a full bundle that the journal has
// dropped, a partial one, and three leaves that only the journal holds. Never
// change it. A new format gets a new folder.
func TestOpensVersion1(t *testing.T) {
	t.Parallel()
	dir := copyDir(t, "testdata/v1")
	if head := must(Check(t.Context(), dir)); head.Size != 262 {
		t.Fatalf("Check found %v", head)
	}
	checkLog(t, must(OpenReadOnly(t.Context(), config(dir))), 262)
	checkRecovery(t, dir, 262)
}

package logctl

import "context"

// verifyEvidence checks the file if it is of this kind, and reports whether it was.
func (c *Verify) verifyEvidence(context.Context) (bool, error) { return false, nil }

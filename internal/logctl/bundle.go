package logctl

import "context"

// verifyBundle checks the file if it is of this kind, and reports whether it was.
func (c *Verify) verifyBundle(context.Context) (bool, error) { return false, nil }

package logctl

// StatusCommands ask what is revoked.
type StatusCommands struct{}

package logctl

// AuditCommands tell the story of a delegation.
type AuditCommands struct{}

package logctl

// SearchCommands fill and search a log.
type SearchCommands struct{}

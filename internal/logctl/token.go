package logctl

// TokenCommands look after bearer tokens.
type TokenCommands struct{}

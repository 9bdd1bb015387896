// Package cli holds what the three commands share: how they parse flags, log and stop.
package cli

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"

	"github.com/alecthomas/kong"
)

// version is set by the release script. Otherwise the build's own record is used.
var version string

// ExitStatus ends a command that has already said what went wrong.
type ExitStatus int

func (e ExitStatus) Error() string { return fmt.Sprintf("exit status %d", int(e)) }

// Version is the --version flag.
type Version struct {
	Version kong.VersionFlag `help:"Print the version." env:"-"`
}

// Main parses the command line into grammar, and runs the command that it names.
// Its context ends on SIGINT or SIGTERM, and a second signal kills the process.
func Main[Grammar any](name, description string, grammar *Grammar) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop)
	command := kong.Parse(grammar,
		kong.Name(name), kong.Description(description),
		kong.DefaultEnvars("RECEIPTLOG"),
		kong.Vars{"version": name + " " + versionText()},
		kong.ConfigureHelp(kong.HelpOptions{Compact: true}),
		kong.ValueFormatter(helpOf),
		kong.ShortUsageOnError(),
		kong.BindTo(ctx, (*context.Context)(nil)))
	err := command.Run()
	if status, said := errors.AsType[ExitStatus](err); said {
		os.Exit(int(status))
	} else if err != nil {
		fmt.Fprintf(os.Stderr, "%s: %s\n", name, Printable(err.Error()))
		os.Exit(1)
	}
}

// helpOf adds the default, which kong shows only where no placeholder takes its place.
func helpOf(value *kong.Value) string {
	help := kong.DefaultHelpValueFormatter(value)
	if value.Default != "" && (value.Flag == nil || value.Flag.PlaceHolder != "") {
		help += " Default: " + value.Default
	}
	return help
}

func versionText() string {
	if info, ok := debug.ReadBuildInfo(); ok && version == "" {
		return info.Main.Version
	}
	return version
}

// Logging is a server's flags for its own log.
type Logging struct {
	LogFormat string     `help:"Form of the server's own log: text or json." enum:"text,json" default:"text"`
	LogLevel  slog.Level `help:"Least level to log: debug, info, warn or error." default:"info"`
}

// Logger returns a logger that writes to standard error, and makes it the default.
func (l Logging) Logger() *slog.Logger {
	options := &slog.HandlerOptions{Level: l.LogLevel}
	logger := slog.New(slog.NewTextHandler(os.Stderr, options))
	if l.LogFormat == "json" {
		logger = slog.New(slog.NewJSONHandler(os.Stderr, options))
	}
	slog.SetDefault(logger)
	return logger
}

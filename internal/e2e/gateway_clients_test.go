package e2e

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	sdk "github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/receiptlog/receiptlog/internal/gateway/mcp"
	"github.com/receiptlog/receiptlog/internal/testkit/testenv"
	"github.com/receiptlog/receiptlog/internal/testkit/testproxy"
)

// installedTool returns the path of something that .ci/install puts in the tools' folder.
func installedTool(t testing.TB, name string) string {
	t.Helper()
	path := filepath.Join(os.Getenv("RECEIPTLOG_TEST_TOOLS"), name)
	if _, err := os.Stat(path); err != nil {
		testenv.Missing(t, name+" is not in the folder that RECEIPTLOG_TEST_TOOLS names; .ci/install puts it there")
	}
	return path
}

// mcpProgram returns the command of one of MCP's own Node programs, some of which need Node 22.
func mcpProgram(t testing.TB, name string) []string {
	t.Helper()
	return []string{installedTool(t, "node22/bin/node"), installedTool(t, "mcp/node_modules/.bin/"+name)}
}

func TestConformance(t *testing.T) {
	t.Parallel()
	suite, reference := mcpProgram(t, "conformance"), testenv.Program(t, "everything-server")
	passedLine := regexp.MustCompile(`(?m)^✓ ([\w-]+): `)
	for revision, stateless := range map[string]bool{"2025-11-25": false, "2026-07-28": true} {
		t.Run(revision, func(t *testing.T) {
			t.Parallel()
			s := newSite(t)
			startReference := func() string {
				address := freeAddress(t)
				s.start(reference, "-http", address, fmt.Sprint("-stateless=", stateless))
				eventually(t, func() error {
					return wantStatus("http://"+address+"/mcp", http.StatusMethodNotAllowed, http.StatusBadRequest)
				})
				return "http://" + address + "/mcp"
			}
			run := func(url string) (passed []string, output string) {
				output = s.pipe(nil, suite[0], suite[1], "server", "--url", url, "--requirements", revision).stdout
				for _, match := range passedLine.FindAllStringSubmatch(output, -1) {
					passed = append(passed, match[1])
				}
				return passed, output
			}
			direct, _ := run(startReference())
			s.configure(fmt.Sprintf("servers: {tools: {url: %q}}", startReference()))
			s.startGateway()
			lead := s.grant("mcp:tools.*", "--gateway", s.url)

			// The suite cannot send a token. This adds one, and leaves Host and Origin as they came.
			target, err := url.Parse(s.url)
			must(t, err)
			front := testproxy.Start(t, &httputil.ReverseProxy{FlushInterval: -1, Rewrite: func(r *httputil.ProxyRequest) {
				r.SetURL(target)
				r.Out.Host = r.In.Host
				r.Out.Header.Set("Authorization", "Bearer "+lead.Token)
			}})
			through, output := run(front + "/mcp/tools")
			failed := slices.DeleteFunc(slices.Clone(direct), func(name string) bool { return slices.Contains(through, name) })
			if len(direct) < 30 || len(failed) > 0 {
				t.Errorf("%d scenarios pass directly, and these of them fail through the gateway: %q\n%s", len(direct), failed, output[max(len(output)-5000, 0):])
			}
			t.Logf("%d scenarios pass directly, and %d through the gateway", len(direct), len(through))
			s.requireNoFinding()
		})
	}
}

// startRealServers puts server-filesystem and server-everything behind a gateway, and grants a part of each.
func startRealServers(t *testing.T) (*site, holder) {
	files, everything := mcpProgram(t, "mcp-server-filesystem"), mcpProgram(t, "mcp-server-everything")
	s := newSite(t)
	s.write("docs/hello.txt", []byte("hello from a file"))
	s.configure(fmt.Sprintf("servers:\n  files: {command: [%q, %q, docs]}\n  everything: {command: [%q, %q]}", files[0], files[1], everything[0], everything[1]))
	s.startGateway()
	return s, s.grant("mcp:files.read_*,mcp:everything.*", "--gateway", s.url)
}

func TestTypeScriptClients(t *testing.T) {
	t.Parallel()
	s, lead := startRealServers(t)
	must(t, os.Symlink(installedTool(t, "mcp/node_modules"), s.path("node_modules")))
	s.write("client.mjs", []byte(projectText(t, "internal/e2e/testdata/mcp-client.mjs")))
	for _, version := range []string{"1", "2"} {
		for _, way := range []string{"http", "connect"} {
			s.run(installedTool(t, "node22/bin/node"), "client.mjs", version, way, s.url, lead.path).says("all is well")
		}
	}
	s.requireNoFinding()
}

func TestGoClient(t *testing.T) {
	t.Parallel()
	s, lead := startRealServers(t)
	for _, transportTo := range lead.transports(t) {
		progress := make(chan string, 16)
		client := sdk.NewClient(&sdk.Implementation{Name: "test", Version: "1"}, &sdk.ClientOptions{
			ProgressNotificationHandler: func(context.Context, *sdk.ProgressNotificationClientRequest) { progress <- "progress" },
		})
		client.AddRoots(&sdk.Root{URI: "file://" + s.path("docs")}) //nolint:staticcheck // Older revisions have roots.
		files := connectTo(t, client, transportTo("files"))
		for tool, err := range files.Tools(t.Context(), nil) {
			if must(t, err); !strings.HasPrefix(tool.Name, "read_") {
				t.Errorf("the list shows %s", tool.Name)
			}
		}
		callWith(t, files, "read_text_file", fmt.Sprintf(`{"path":%q}`, s.path("docs/hello.txt"))).permitted(t).says(t, "hello from a file")
		callWith(t, files, "write_file", fmt.Sprintf(`{"path":%q,"content":"x"}`, s.path("docs/hello.txt"))).denied(t, "capability_not_in_scope")

		everything := connectTo(t, client, transportTo("everything"))
		callWith(t, everything, "trigger-long-running-operation", `{"duration":0.2,"steps":2}`).permitted(t)
		receive(t, progress, "progress")
		must(t, errors.Join(files.Close(), everything.Close()))
	}
	s.requireNoFinding()
}

// TestGoClientAndServer covers both generations of MCP with nothing but Go.
func TestGoClientAndServer(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.configure(fmt.Sprintf("servers: {sessions: {url: %q}, stateless: {url: %q}}", startEchoServer(t, false), startEchoServer(t, true)))
	s.startGateway()
	lead := s.grant("mcp:sessions.echo,mcp:stateless.echo")
	for _, transportTo := range lead.transports(t) {
		for _, server := range []string{"sessions", "stateless"} {
			session := connectTo(t, sdk.NewClient(&sdk.Implementation{Name: "test", Version: "1"}, nil), transportTo(server))
			if version := session.InitializeResult().ProtocolVersion; (version == "2026-07-28") != (server == "stateless") {
				t.Errorf("%s speaks %s", server, version)
			}
			callWith(t, session, "echo", `{"text":"héllo"}`).permitted(t).says(t, "héllo")
			callWith(t, session, "pay", `{"text":"x"}`).denied(t, "capability_not_in_scope")
			must(t, session.Close())
		}
	}
	s.requireNoFinding()
}

type echoArguments struct {
	Text   string  `json:"text"`
	Amount float64 `json:"amount,omitempty"`
}

// newEchoServer returns a server from the Go SDK, whose tools echo and pay return their text.
func newEchoServer() *sdk.Server {
	server := sdk.NewServer(&sdk.Implementation{Name: "echo", Version: "1"}, nil)
	for _, name := range []string{"echo", "pay"} {
		sdk.AddTool(server, &sdk.Tool{Name: name}, func(_ context.Context, _ *sdk.CallToolRequest, in echoArguments) (*sdk.CallToolResult, any, error) {
			return &sdk.CallToolResult{Content: []sdk.Content{&sdk.TextContent{Text: in.Text}}}, nil, nil
		})
	}
	return server
}

func newEchoHandler(stateless bool) http.Handler {
	server := newEchoServer()
	return sdk.NewStreamableHTTPHandler(func(*http.Request) *sdk.Server { return server }, &sdk.StreamableHTTPOptions{Stateless: stateless})
}

func startEchoServer(t testing.TB, stateless bool) string {
	listener := httptest.NewServer(newEchoHandler(stateless))
	t.Cleanup(func() {
		_ = listener.Config.Close() // Close would wait for the gateway's open stream.
	})
	return listener.URL
}

// transports returns the two ways to reach a server: by HTTP, and through gateway connect.
func (h holder) transports(t testing.TB) []func(server string) sdk.Transport {
	client, err := h.Client(nil)
	must(t, err)
	return []func(string) sdk.Transport{
		func(server string) sdk.Transport {
			return &sdk.StreamableClientTransport{Endpoint: h.site.url + "/mcp/" + server, HTTPClient: client}
		},
		func(server string) sdk.Transport {
			return &sdk.CommandTransport{Command: h.site.command(t.Context(), "gateway", "connect", h.site.url+"/mcp/"+server, "--grant", h.path)}
		},
	}
}

func connectTo(t testing.TB, client *sdk.Client, transport sdk.Transport) *sdk.ClientSession {
	t.Helper()
	session, err := client.Connect(t.Context(), transport, nil)
	must(t, err)
	return session
}

// callWith returns a call's content and its receipt, as JSON.
func callWith(t testing.TB, session *sdk.ClientSession, tool, arguments string) reply {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	params := &sdk.CallToolParams{Name: tool, Arguments: json.RawMessage(arguments), Meta: sdk.Meta{"progressToken": "p"}}
	result, err := session.CallTool(ctx, params)
	must(t, err)
	content, contentErr := json.Marshal(result.Content)
	receipt, receiptErr := json.Marshal(result.Meta[mcp.ReceiptKey])
	must(t, errors.Join(contentErr, receiptErr))
	return reply{body: string(content) + string(receipt)}
}

func TestConnectOutlastsARestart(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.write("server.sh", []byte(shellServer))
	s.configure("servers: {tools: {command: [sh, server.sh]}}")
	s.startGateway()
	lead := s.grant("mcp:tools.*")
	command := s.command(t.Context(), "gateway", "connect", s.url+"/mcp/tools", "--grant", lead.path)
	input, inputErr := command.StdinPipe()
	output, outputErr := command.StdoutPipe()
	must(t, errors.Join(inputErr, outputErr, command.Start()))
	answers := bufio.NewReader(output)
	ask := func(message string) reply {
		fmt.Fprintln(input, message)
		line, err := answers.ReadString('\n')
		must(t, err)
		return reply{body: line}
	}
	ask(`{"jsonrpc":"2.0","id":0,"method":"initialize","params":{}}`).says(t, "protocolVersion")
	ask(callMessage("env", "{}")).permitted(t)
	ask("not JSON").says(t, "-32700")
	s.gateway.stop()
	ask(callMessage("env", "{}")).says(t, `"id":1`, "no gateway answers")
	s.startGateway()
	ask(callMessage("env", "{}")).permitted(t)
	must(t, errors.Join(input.Close(), command.Wait()))
}

package e2e

import (
	"fmt"
	"net/http/httputil"
	"net/url"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/receiptlog/receiptlog/api/client"
	"github.com/receiptlog/receiptlog/internal/cli/input"
	"github.com/receiptlog/receiptlog/internal/log/logtest"
	"github.com/receiptlog/receiptlog/internal/log/shared"
	"github.com/receiptlog/receiptlog/internal/testkit/testproxy"
)

// useStores points the shell's later commands at a bucket and a database.
func (sh *shell) useStores(cfg *shared.Config) {
	sh.env = append(sh.env,
		"RECEIPTLOG_S3_BUCKET="+cfg.Bucket, "RECEIPTLOG_S3_PREFIX="+cfg.Prefix, "RECEIPTLOG_S3_ENDPOINT="+cfg.Endpoint,
		"RECEIPTLOG_S3_REGION="+cfg.Region, "RECEIPTLOG_MYSQL_DSN="+cfg.DSN,
		"AWS_ACCESS_KEY_ID="+cfg.AccessKeyID, "AWS_SECRET_ACCESS_KEY="+cfg.SecretAccessKey, "AWS_EC2_METADATA_DISABLED=true",
		"AWS_SESSION_TOKEN=", "AWS_PROFILE=")
	if cfg.Mode == shared.ModeJournal {
		sh.env = append(sh.env, "RECEIPTLOG_JOURNAL=database")
	}
}

// withStores is useStores for a copy of the shell.
func (sh *shell) withStores(cfg *shared.Config) *shell {
	own := *sh
	own.env = slices.Clone(sh.env)
	own.useStores(cfg)
	return &own
}

func tilesURL(cfg *shared.Config) string { return cfg.Endpoint + "/" + cfg.Bucket + "/" + cfg.Prefix }

// cluster is two replicas of a new log, behind a balancer that knows nothing of their health.
type cluster struct {
	*shell
	replicas [2]atomic.Pointer[logd]
	// front is the balancer. It has the log's admin key, and no process.
	front *logd
	// tiles is where the bucket serves the log.
	tiles string
}

func newCluster(t testing.TB, stores *logtest.Stores) *cluster {
	t.Helper()
	cfg := stores.NewLog(t)
	c := &cluster{shell: newShell(t), tiles: tilesURL(cfg)}
	c.useStores(cfg)
	c.run("logd", "create", "--data", "first", "--origin", "log.example/shared").says(cfg.Location())
	c.startReplica(0)
	c.startReplica(1)

	var turn atomic.Uint32
	balancer := testproxy.Start(t, &httputil.ReverseProxy{
		Rewrite: func(r *httputil.ProxyRequest) {
			target, _ := url.Parse(c.replica(int(turn.Add(1) % 2)).url) // logd printed it.
			r.SetURL(target)
		},
	})
	c.front = &logd{url: balancer}
	trust, err := input.Trust(c.path("first/trust.json"))
	must(t, err)
	c.front.client, err = client.New(balancer, trust, client.Options{Attempts: 1})
	must(t, err)
	c.front.admin, err = input.PrivateKey(c.path("first/admin.jwk"))
	must(t, err)
	return c
}

func (c *cluster) replica(i int) *logd { return c.replicas[i].Load() }

func (c *cluster) startReplica(i int) {
	c.t.Helper()
	c.replicas[i].Store(c.startLog(fmt.Sprint("replica", i), "--keys", "first/keys"))
}

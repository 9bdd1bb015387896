package decide

import (
	"cmp"
	"context"
	"crypto/sha256"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/client"
	"github.com/receiptlog/receiptlog/api/jwk"
	"github.com/receiptlog/receiptlog/internal/gateway/store"
	"github.com/receiptlog/receiptlog/internal/grant"
)

// Credentials are what a request brings to say who sent it.
type Credentials struct {
	grant.ProofTarget
	// Proof is the DPoP header, if there is one.
	Proof string
	// Passport is the agent's manifest, if it sent one. It is read only if a policy asks for a trust tier.
	Passport string
}

// A credential is what a verified token says of itself.
type credential struct {
	// tokenKey signed the token. For an OAuth issuer's key it is zero, and only tokenKeyHash is set.
	tokenKey     jwk.Key
	tokenKeyHash api.Hash
	// boundTo is its cnf.jkt, and expiry its exp, if it has those.
	boundTo string
	expiry  time.Time
}

// A session is a verified token, and the chain that it names.
type session struct {
	*chain
	credential
	// identities and condition both name all that must not be revoked: for the cache, and for the log.
	identities []api.Identity
	condition  api.UnlessRevoked
	// revokedBy is the index of a revocation that the log has told of, perhaps before any monitor.
	revokedBy atomic.Uint64
	// lastEntry is the hash of the latest DRP action entry, until the next one takes it.
	lastEntry atomic.Pointer[string]
	// idle is set by [Decider.dropEndedSessions], and cleared by each request.
	idle atomic.Bool
}

// Caller is the authenticated sender of one request.
type Caller struct {
	*session
	// proofFault is set if the request's DPoP proof has been used before.
	proofFault *Denial
	passport   string
}

// Agent returns the id of the agent that holds the grant.
func (c *Caller) Agent() string { return c.last().Facts.Agent }

// Grant returns the digest of the caller's chain, which identifies the grant.
func (c *Caller) Grant() string { return c.digest }

func unauthorized(format string, args ...any) error {
	return api.Problemf(api.CodeUnauthorized, format, args...)
}

// Authenticate finds out who is calling, and counts the request against their rate limit.
// Its errors are of type [*api.Problem]. It logs nothing.
//
// A grant that has expired or is revoked still authenticates, so that its calls get a
// denial with a receipt.
func (d *Decider) Authenticate(ctx context.Context, credentials Credentials) (*Caller, error) {
	settings := d.settings.Load()
	if settings == nil {
		return nil, api.Problemf(api.CodeUnavailable, "the gateway is waiting for its transparency log; try again shortly")
	}
	s, cached := d.sessions.Get(credentials.Token)
	if !cached {
		opened, err, _ := d.opening.Do(credentials.Token, func() (any, error) { return d.openSession(ctx, credentials.Token) })
		if err != nil {
			return nil, err
		}
		s = opened.(*session)
	}
	s.idle.Store(false)
	if err := d.checkTrust(s, settings); err != nil {
		return nil, err
	}
	c := &Caller{session: s, passport: credentials.Passport}
	if err := d.checkProof(c, credentials); err != nil {
		return nil, err
	}
	return c, d.checkRate(c, settings.Rate)
}

// openSession verifies a session token that has not been seen before.
func (d *Decider) openSession(ctx context.Context, text string) (*session, error) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), logTimeout)
	defer cancel()
	token, err := grant.ParseToken(text)
	if err != nil {
		return nil, unauthorized(`the token is not a session token: %v; send the "token" of a grant file`, err)
	}
	switch registered := d.keys.current.Load().byHash[token.KeyHash]; {
	case token.Type != grant.SessionType:
		return nil, unauthorized(`this token opens only the gateway's own routes; send the "token" of a grant file`)
	case !token.Audience.Contains(d.Trust.Origin) && !token.Audience.Contains(d.ID()):
		return nil, unauthorized("the token is for %.200q, and this is the gateway %s of the log %s", token.Audience, d.ID(), d.Trust.Origin)
	case len(registered) > 0 && !token.SignedBy(registered[0].Key):
		return nil, unauthorized("the token's signature is wrong; copy the token again from its grant file")
	case len(registered) == 0 && !d.strangers.Allow():
		return nil, api.Problemf(api.CodeRateLimited, "too many tokens by unknown keys are arriving; try again in a second")
	}
	c, err := d.fetchChain(ctx, token.Chain)
	if err != nil {
		return nil, err
	}
	signers := append(d.holderKeys(c), c.last().Keys[0])
	signer := slices.IndexFunc(signers, token.SignedBy)
	if signer < 0 || token.LeafHash != api.LeafHash(c.last().Leaf) {
		return nil, unauthorized("the token is not for this chain, or is signed by neither the signer of its last link nor a registered key of its holder")
	}
	s := newSession(c, credential{signers[signer], token.KeyHash, token.Confirmation.Thumbprint, token.Expiry.Time()})
	if err := d.checkTrust(s, d.settings.Load()); err != nil {
		return nil, err
	}
	if err := d.rememberRoot(ctx, c); err != nil {
		return nil, err
	}
	d.addSession(text, s)
	return s, nil
}

func newSession(c *chain, own credential) *session {
	s := &session{chain: c, credential: own}
	for _, l := range c.links {
		s.identities = append(s.identities, l.Identities()...)
		s.condition.Entries = append(s.condition.Entries, l.index)
	}
	s.identities = append(s.identities, api.Identity{SignerKeyHash: own.tokenKeyHash})
	s.condition.Keys = []api.Hash{own.tokenKeyHash}
	return s
}

// addSession caches a session. One that is revoked already is marked first, so that it is
// never counted against its root: see [Caller.Account].
func (d *Decider) addSession(key string, s *session) {
	d.revocation(s)
	d.sessions.Add(key, s)
}

// dropEndedSessions frees the sessions whose grants are revoked or have expired, if nobody
// has used them since it last ran. Should such a token come again, it is verified again.
func (d *Decider) dropEndedSessions() {
	for _, token := range d.sessions.Keys() {
		s, cached := d.sessions.Peek(token)
		if cached && s.idle.Swap(true) && (s.hasExpired() || d.cache.Check(s.identities...).Standing == client.Revoked) {
			d.sessions.Remove(token)
		}
	}
}

// Expiry returns when the grant ends.
func (s *session) Expiry() time.Time { return s.checked.Grant().NotAfter }

func (s *session) hasExpired() bool {
	end := s.Expiry()
	return !end.IsZero() && time.Now().After(end)
}

// holderKeys returns the keys that are registered under the holder's name and the root's issuer.
func (d *Decider) holderKeys(c *chain) (keys []jwk.Key) {
	for _, registered := range d.keys.current.Load().latest.List(c.last().Facts.Agent) {
		if slices.Contains(c.issuers, registered.Issuer) && !registered.Key.IsZero() {
			keys = append(keys, registered.Key)
		}
	}
	return keys
}

// checkTrust makes the checks of a token that a reload, a retirement or the clock can overturn.
func (d *Decider) checkTrust(s *session, settings *Settings) error {
	keys, root := d.keys.current.Load(), s.root()
	switch issuerErr := d.checkIssuer(s.chain, keys); {
	case !holds(settings.Grantors, root.Keys[0].Hash()):
		return unauthorized("the grant's root is signed first by %q, who is not among this gateway's grantors; ask one of them for a grant", cmp.Or(root.Keys[0].ID, root.Identity().SignerKeyHash.String()))
	case issuerErr != nil:
		return issuerErr
	case keys.isRetired(s.tokenKeyHash):
		return unauthorized("the token's signer, %q, is retired; grant again with a current key", s.tokenKey.ID)
	case !s.tokenKey.IsZero() && s.tokenKeyHash != s.last().Keys[0].Hash() && len(keys.issuersOf(s.tokenKey, "")) == 0:
		return unauthorized("the token's signer, %q, is outside its validity window; sign a token with a current key", s.tokenKey.ID)
	case !s.expiry.IsZero() && time.Now().After(s.expiry):
		return unauthorized("the token expired at %s; get a new one", s.expiry.UTC().Format(time.RFC3339))
	}
	return nil
}

// checkProof refuses a bound token that comes without a valid proof. A proof that is valid
// but has been used is a replay, which gets a denial with a receipt.
func (d *Decider) checkProof(c *Caller, credentials Credentials) error {
	if c.boundTo == "" {
		return nil
	}
	if credentials.Proof == "" {
		return unauthorized("the token is bound to a key, and needs a DPoP proof by it; call through gateway connect --key")
	}
	id, err := credentials.Verify(credentials.Proof, c.boundTo, time.Now())
	if err != nil {
		return unauthorized("the DPoP proof is refused: %v", err)
	}
	fresh, err := d.useProof(sha256.Sum256([]byte(c.boundTo + id)))
	if err != nil {
		return d.storeFailure(err)
	}
	if !fresh {
		c.proofFault = deny(reasonReplay, causeProofReused, "This DPoP proof has been used before. Each request needs a new one.")
	}
	return nil
}

// usedProofs are the ids of DPoP proofs, for as long as those could still pass.
var usedProofs = store.Table[bool]("proofs")

func (d *Decider) useProof(id api.Hash) (fresh bool, _ error) {
	d.stateMu.Lock()
	defer d.stateMu.Unlock()
	if _, used := usedProofs.Get(d.store, id.String()); used {
		return false, nil
	}
	// It is not synced: a machine takes about as long to restart as a proof lasts.
	return true, d.store.Write(usedProofs.Put(id.String(), true, time.Now().Add(2*grant.ProofWindow)))
}

// Account names whose limits the caller counts against: those of its root grant.
func (c *Caller) Account() api.Hash {
	// Any registered key can put a link of its own under a logged root, and any reader of a
	// proof can repeat it. Neither may use up the real holder's allowance, nor may a link that has ended.
	if c.fault != nil || c.proofFault != nil || !c.proven || c.revokedBy.Load() != 0 || c.hasExpired() {
		return c.tokenKeyHash
	}
	return c.root().Digest
}

func (d *Decider) checkRate(c *Caller, perSecond float64) error {
	account := c.Account()
	limiter, found := d.rates.Get(account)
	if !found || limiter.Limit() != rate.Limit(perSecond) {
		limiter = rate.NewLimiter(rate.Limit(perSecond), max(int(perSecond), 1))
		d.rates.Add(account, limiter)
	}
	if !limiter.Allow() {
		return api.Problemf(api.CodeRateLimited, "this grant is past its limit of %g requests a second; slow down, and try again", perSecond)
	}
	return nil
}

// Operator is a grantor or an approver who calls the gateway's own routes.
type Operator struct {
	Key        jwk.Key
	IsApprover bool
}

// AuthenticateOperator verifies an operator token, which must be for one of the given hosts.
func (d *Decider) AuthenticateOperator(token *grant.Token, hosts ...string) (Operator, error) {
	settings := d.settings.Load()
	if settings == nil {
		return Operator{}, api.Problemf(api.CodeUnavailable, "the gateway is waiting for its transparency log; try again shortly")
	}
	keys := slices.Concat(settings.Approvers, settings.Grantors)
	i := slices.IndexFunc(keys, token.SignedBy)
	switch left := time.Until(token.Expiry.Time()); {
	case token.Type != grant.OperatorType || i < 0:
		return Operator{}, unauthorized("this key is not among the gateway's approvers or grantors; use another, or add it to the gateway's configuration")
	case !slices.ContainsFunc(hosts, token.Audience.Contains):
		return Operator{}, unauthorized("the token is for %.200q, and this gateway is %s; set url in its configuration if a proxy renames it", token.Audience, hosts[0])
	case left < 0 || left > 15*time.Minute:
		return Operator{}, unauthorized("the token has expired, or lasts too long; check this machine's clock")
	case d.keys.current.Load().isRetired(token.KeyHash) || d.cache.Check(api.Identity{SignerKeyHash: token.KeyHash}).Standing == client.Revoked:
		return Operator{}, unauthorized("the key %q is retired or revoked; use a current one", keys[i].ID)
	}
	return Operator{keys[i], i < len(settings.Approvers)}, nil
}

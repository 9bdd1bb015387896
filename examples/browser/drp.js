// Signs DRP receipts and their revocations with WebCrypto, and logs them. It has no dependencies.

const utf8 = (text) => new TextEncoder().encode(text);
const base64url = (bytes) =>
  btoa(String.fromCharCode(...new Uint8Array(bytes))).replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "");

async function sha256(bytes) {
  const digest = new Uint8Array(await crypto.subtle.digest("SHA-256", bytes));
  return Array.from(digest, (byte) => byte.toString(16).padStart(2, "0")).join("");
}

// RFC 8785.
function canonical(value) {
  if (Array.isArray(value)) return `[${value.map(canonical)}]`;
  if (value === null || typeof value !== "object") return JSON.stringify(value);
  return `{${Object.keys(value).sort().map((name) => `${JSON.stringify(name)}:${canonical(value[name])}`)}}`;
}

// The private key cannot be exported. To revoke after a reload, keep the signer in IndexedDB.
export async function newSigner() {
  const pair = await crypto.subtle.generateKey({ name: "ECDSA", namedCurve: "P-256" }, false, ["sign"]);
  const { crv, kty, x, y } = await crypto.subtle.exportKey("jwk", pair.publicKey);
  return { privateKey: pair.privateKey, publicKey: { crv, kty, x, y } };
}

const sign = async (signer, bytes) =>
  base64url(await crypto.subtle.sign({ name: "ECDSA", hash: "SHA-256" }, signer.privateKey, bytes));

// Allows one action for an hour. Only the instructions' hash leaves the browser.
export async function signReceipt(signer, { operation, resource, instructions }) {
  const now = Date.now();
  const body = {
    schemaVersion: "1.0",
    scope: { allowedActions: [{ operation: operation.normalize(), resource: resource.normalize() }], deniedActions: [] },
    boundaries: ["deny:delete:*"],
    timeWindow: { notBefore: new Date(now).toISOString(), notAfter: new Date(now + 3600_000).toISOString() },
    operatorInstructionsHash: `sha256:${await sha256(utf8(instructions.normalize()))}`,
    publicKey: signer.publicKey,
  };
  body.receiptId = `rec_${await sha256(utf8(canonical(body)))}`;
  const payload = utf8(canonical(body));
  return { ...body, canonicalPayload: base64url(payload), signature: await sign(signer, payload) };
}

export async function signRevocation(signer, { receiptId }) {
  const revokedAt = new Date().toISOString();
  const signature = await sign(signer, utf8(`revocation:${receiptId}:${revokedAt}`));
  return { receiptId, revokedAt, publicKey: signer.publicKey, signature };
}

// Returns the log's anchor, unchecked: whoever relies on it verifies it, as logctl verify does.
export async function anchor(log, statement) {
  const response = await fetch(`${log.replace(/\/+$/, "")}/v1/entries`, {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify(statement),
  }).catch(() => {
    throw new Error(`no answer from ${log}; start logd with --allow-origin ${location.origin}`);
  });
  const answer = await response.json();
  if (!response.ok) throw new Error(`${answer.detail} (${answer.code})`);
  return answer;
}

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";

import { RevocationCache, verifyHead, verifyProof } from "./revocations.mjs";

const vectors = JSON.parse(readFileSync(new URL("../../testdata/revocation-feed.json", import.meta.url), "utf8"));
const { trust, snapshot, deltas } = vectors;
const head = verifyHead(trust, deltas.head);
const early = snapshot.entries[0];
const late = deltas.deltas.at(-1).revoked[0];
const standing = vectors.proofs.find(({ proof }) => !proof.entry).subject;

test("heads", () => {
  for (const signed of [vectors.empty_head, snapshot.head, deltas.head]) {
    const { epoch, sequence, count, root, heartbeat } = signed;
    assert.deepEqual(verifyHead(trust, signed), { epoch, sequence, count, root: Buffer.from(root, "base64"), time: Date.parse(heartbeat.time) });
  }
  for (const bad of vectors.bad_heads) assert.throws(() => verifyHead(trust, bad.head), Error, bad.name);
  assert.throws(() => verifyHead({ ...trust, monitors: undefined }, deltas.head), /trust file pins/);
});

test("proofs", () => {
  for (const { subject, proof } of vectors.proofs) assert.deepEqual(verifyProof(head, subject, proof), proof.entry);
  for (const { name, subject, proof } of vectors.bad_proofs) assert.throws(() => verifyProof(head, subject, proof), Error, name);
});

function start(t) {
  const cache = new RevocationCache({ trust, monitors: ["http://127.0.0.1"] });
  const world = { now: head.time };
  t.mock.method(Date, "now", () => world.now);
  t.mock.method(globalThis, "fetch", async () => Response.json(world.page));
  const send = (page) => ((world.page = page), cache.sync("http://127.0.0.1"));
  return { cache, world, send };
}

test("a chain is checked with its signers", async (t) => {
  const { cache, send } = start(t);
  assert.equal(cache.check([standing]).standing, "unknown");
  await send(snapshot);
  assert.equal(cache.check([standing, late]).standing, "not revoked");
  await send(deltas);
  assert.equal(cache.check([standing, late]).link, 1);
  const key = deltas.deltas[0].revoked[0];
  assert.equal(cache.check([{ ...key, digest: standing.digest }]).entry.sequence, deltas.deltas[0].sequence);
  assert.equal(cache.check([]).standing, "unknown");
  assert.throws(() => cache.check([{ ...standing, digest: undefined }]), /32-byte hash/);
});

test("a lying proxy only makes the cache age", async (t) => {
  const { cache, world, send } = start(t);
  await send(snapshot);
  await assert.rejects(send({ ...deltas, deltas: deltas.deltas.slice(0, -1) }), /signed root/);
  await assert.rejects(send({ ...deltas, deltas: deltas.deltas.map((d) => ({ ...d, index: d.index + 1 })) }), /signed root/);
  await assert.rejects(send({ ...deltas, deltas: [], next: { epoch: 1, after: 0 } }), /add up/);
  await assert.rejects(send({ deltas: [], head: vectors.empty_head }), /backwards/);
  for (const [age, state, answer] of [[299, "fresh", "not revoked"], [301, "degraded", "not revoked"], [3601, "closed", "unknown"]]) {
    world.now = Date.parse(snapshot.head.heartbeat.time) + 1000 * age;
    await send({ deltas: [], head: snapshot.head });
    assert.deepEqual([cache.state, cache.check([late]).standing, cache.check([early]).standing], [state, answer, "revoked"]);
  }
});

test("a heartbeat from the future brings its revocations, and no time", async (t) => {
  const { cache, world, send } = start(t);
  world.now -= 3_600_000;
  await assert.rejects(send(snapshot), /ahead/);
  assert.deepEqual([cache.state, cache.check([early]).standing], ["closed", "revoked"]);
});

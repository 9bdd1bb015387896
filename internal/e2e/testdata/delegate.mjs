// node delegate.mjs TOOLS CHROMIUM LOG ALLOWED_PAGE OTHER_PAGE
// Uses examples/browser from two origins, and prints what came of it as JSON.
import { createRequire } from "node:module";

const [tools, executablePath, log, allowed, other] = process.argv.slice(2);
const { chromium } = createRequire(`${tools}/`)("playwright-core");
// The rule stands in for DNS rebinding, and keeps the browser off the network.
const browser = await chromium.launch({
  executablePath,
  args: ["--host-resolver-rules=MAP rebound.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"],
});
const page = await browser.newPage();

async function press(button, outcome) {
  await page.getByLabel("Log").fill(log);
  await page.getByRole("button", { name: button }).click();
  const status = await page.getByRole("status").filter({ hasText: new RegExp(`^(${outcome}|Failed)`) }).textContent();
  return { status, ...JSON.parse((await page.locator("pre").textContent()) || "{}") };
}

await page.goto(allowed);
await page.getByLabel("Resource").fill("cafe\u0301");
const receipt = await press("Sign and anchor", "Anchored");
const revocation = await press("Revoke", "Revoked");

await page.goto(other);
const elsewhere = await press("Sign and anchor", "Anchored");
// A request that needs no preflight is sent whatever CORS says, so the server must refuse it.
const read = await page.evaluate(async (log) => {
  const { newSigner, signReceipt } = await import("./drp.js");
  const body = JSON.stringify(await signReceipt(await newSigner(), { operation: "read", resource: "mail", instructions: "" }));
  await fetch(`${log}/v1/entries`, { method: "POST", mode: "no-cors", body }).catch(() => {});
  return fetch(`${log}/v1/entries/0`).then(() => true, () => false);
}, log);

const rebound = (await page.goto(`${log.replace("127.0.0.1", "rebound.test")}/v1/entries/0`)).status();

console.log(JSON.stringify({ receipt, revocation, elsewhere, read, rebound }));
await browser.close();

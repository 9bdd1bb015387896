// Uses the monitor's page in headless Chromium. TestPageInABrowser fills the log and runs this.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { createRequire } from "node:module";

const { tools, chromium, url, token, markup } = JSON.parse(process.argv[2]);
const playwright = createRequire(`${tools}/`)("playwright-core");
const browser = await playwright.chromium.launch({ executablePath: chromium });
const page = await browser.newPage();
page.setDefaultTimeout(60_000);

const faults = [];
page.on("dialog", (dialog) => faults.push(`a script ran: ${dialog.message()}`) && dialog.dismiss());
page.on("pageerror", (error) => faults.push(error.message));
page.on("console", (message) => message.type() === "error" && !message.text().includes("401") && faults.push(message.text()));
page.on("request", (request) => request.url().startsWith(`${url}/`) || faults.push(`it asked for ${request.url()}`));

const title = (text) => page.locator("main:not([aria-busy]) h1", { hasText: text }).waitFor();
const texts = (selector) => page.locator(selector).allTextContents();

const lineCounts = (selector) => page.locator(selector).evaluateAll((elements) =>
  elements.map((element) => Math.round(element.getBoundingClientRect().height / parseFloat(getComputedStyle(element).lineHeight))));

// Presses Tab until the focus is on the element, and then Enter.
async function tabTo(selector) {
  const target = await page.locator(selector).first().elementHandle();
  for (let presses = 0; !(await target.evaluate((element) => element === document.activeElement)); presses++) {
    assert.ok(presses < 30, `the keyboard does not reach ${selector}`);
    await page.keyboard.press("Tab");
  }
  await page.keyboard.press("Enter");
}

async function signIn() {
  const policy = (await page.goto(url)).headers()["content-security-policy"];
  assert.match(policy, /^default-src 'none'; script-src 'self'; style-src 'self';/);
  await title("Sign in");
  await page.keyboard.type("wrong\n");
  await page.locator(".sign-in .trouble").waitFor();
  await page.keyboard.type(`${token}\n`);
  await title("Overview");
  assert.equal(await page.locator(".bar").count(), 24);
  assert.deepEqual((await texts(".tile strong")).slice(2), ["7", "5"]);

  await page.locator(".bar[tabindex='0']").press("ArrowLeft");
  assert.ok(await page.locator(".bar:nth-child(23):focus .tip").isVisible());
}

async function searchToEntryToTree() {
  await page.keyboard.press("/");
  await title("Search");
  assert.equal(await page.locator("tbody tr").count(), 50);
  await page.getByRole("button", { name: "Show older" }).click();
  await page.getByText("The newest 100 matches").waitFor();
  assert.equal(new Set(await texts("td.index")).size, 100);

  await page.keyboard.press("/");
  await page.keyboard.type("export-agent\n");
  await page.getByText(/^2 matches/).waitFor();
  assert.deepEqual(await texts(".marks"), ["Broken chainOut of scope", "Budget raisedScope widenedRevoked"]);
  await tabTo("tbody a");
  await title(/^Entry \d+/);
  assert.match(await page.innerText("main"), /Violation[^]*mcp:crm.export_contacts[^]*Proved by the time stamp[^]*Inclusion proof/);
  assert.deepEqual(await texts("main .notice > strong"), ["Violation: Broken chain", "Violation: Out of scope"]);
  assert.deepEqual(await lineCounts(".halves"), [1, 1, 1]);
  await tabTo("a:text('Delegation tree')");
  await title("Delegation tree");
  assert.match(await page.innerText("main .notice"), /has the finding “Broken chain”/);
  await tabTo("a:text('Show the whole tree')");
  await page.locator(".node", { hasText: "Call by refund-agent" }).waitFor();
  const names = (state) => texts(`li.${state} > .node .item-head a`);
  assert.deepEqual(await names("revoked"), ["invoice-agent", "booking-agent"]);
  assert.deepEqual(await names("offending"), ["Call by booking-agent", "export-agent", "Call by export-agent", "Call by refund-agent"]);
}

async function searchFor(query, shows) {
  await page.goto(`${url}/#/search?${query}`);
  await page.locator("main:not([aria-busy])").getByText(shows).first().waitFor();
}

async function reasonsAndRevocations() {
  await searchFor("agent=invoice-agent&outcome=deny", "Reason: capability_not_in_scope");
  await searchFor("q=Prompt injection suspected", "Reason: Prompt injection suspected");
  await page.locator("tbody a").click();
  await title(/^Entry \d+/);
  assert.deepEqual((await texts(".targets a")).sort(), ["booking-agent", "export-agent", "invoice-agent"]);
  assert.deepEqual(await texts("dt:text('Signed by') + dd"), ["policy-engine"]);
}

async function nothingMatches() {
  await searchFor("q=Export", "matches whole values");
  assert.deepEqual(await texts(".empty a"), ["export-agent", "mcp:crm.export_contacts"]);
  await page.getByRole("link", { name: "export-agent" }).click();
  await page.getByText(/^2 matches/).waitFor();
}

async function longNameStaysWhole() {
  await searchFor("", "aha:demo/support/triage");
  assert.deepEqual(await lineCounts("td.agent > span:has-text('aha:')"), [1]);
}

async function alarms() {
  async function showStatus(status) {
    await page.route("**/v1/status", (route) => route.fulfill({ json: status }));
    await page.reload();
    await page.locator("#alarm .notice").waitFor();
  }
  await showStatus({ state: "stale", reason: `the last heartbeat is from 2026-06-01T10:00:00Z: ${url}/v1/heartbeat answered 503: read-only` });
  assert.match(await page.innerText("#alarm"), /10:00:00Z\.\s+Details for the operator$/);
  await page.locator("#alarm summary").click();
  assert.match(await page.innerText("#alarm"), /heartbeat answered 503: read-only$/);
  await showStatus({ state: "misbehaving", reason: "the log has broken its word", evidence: [`fork-5-${"17b7".repeat(16)}`] });
  assert.deepEqual(await texts("#alarm button"), ["Save the evidence"]);
}

// The markup is there to be read, has made no element or link, and fits on a phone.
async function staysText(name) {
  await title(name);
  assert.ok((await page.textContent("main")).includes(markup.slice(markup.indexOf("<"))), `${name} does not show the markup`);
  assert.equal(await page.locator("main :is(img, script, [onerror], a:not([href^='#/']))").count(), 0, name);
  assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360, `${name} is too wide`);
}

async function markupStaysText() {
  await page.setViewportSize({ width: 360, height: 700 });
  for (const name of ["Overview", "Findings", "First denials", "Revocations", "Search"]) {
    await page.locator("nav a", { hasText: name }).click();
    await staysText(name);
  }
  await page.fill("#q", markup);
  await page.keyboard.press("Enter");
  await page.getByText(/^5 matches/).waitFor();
  const saved = page.waitForEvent("download");
  await page.getByRole("button", { name: "Export CSV" }).click();
  const file = readFileSync(await (await saved).path(), "utf8");
  assert.match(file, /^index,kind,/);
  assert.ok(file.includes(`,"'=""'><img`) && !file.includes(`,"=`), file);

  await page.locator("tbody a").first().click();
  await staysText(/^Entry \d+/);
  await page.getByRole("link", { name: "Delegation tree" }).click();
  await staysText("Delegation tree");
  await page.getByRole("link", { name: "Show the whole tree" }).click();
  await page.getByRole("link", { name: String.raw`left\u{202e}right` }).waitFor();
  await staysText("Delegation tree");
  assert.deepEqual(faults, []);

  // Were the page ever to try, the browser would refuse.
  await assert.rejects(page.evaluate(() => (document.body.innerHTML = "<b>x</b>")), /TrustedHTML/);
}

try {
  await signIn();
  await searchToEntryToTree();
  await reasonsAndRevocations();
  await nothingMatches();
  await longNameStaysWhole();
  await markupStaysText();
  await alarms();
} catch (error) {
  console.error(error, faults, await page.innerText("body"));
  process.exitCode = 1;
} finally {
  await browser.close();
}

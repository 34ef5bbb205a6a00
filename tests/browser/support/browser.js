// Headless Chromium.

import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { join } from "node:path";

import axe from "axe-core";
import { chromium } from "playwright-core";

import { atEnd, onPath, PATIENCE_MS, tempFolder } from "./processes.js";

const FLAGS = ["--disable-gpu", "--disable-quic"];
const SIZES = { phone: { width: 375, height: 740 }, desktop: { width: 1280, height: 800 } };

let launched;

/** A page in a profile of its own: a new device. `options` are those of Playwright's `newContext`. */
export async function newPage(options = {}) {
  if (!launched) {
    launched = chromium.launch({ executablePath: program(), args: FLAGS });
    atEnd(async () => (await launched).close());
  }
  const context = await (await launched).newContext({ locale: "en-GB", ...options });
  context.setDefaultTimeout(PATIENCE_MS);
  return context.newPage();
}

/** A page in a Chromium of its own, with these settings and environment variables. Its profile is no private one. */
export async function newBrowser(settings, env) {
  const folder = tempFolder();
  writeFileSync(join(folder, "Local State"), JSON.stringify(settings));
  const context = await chromium.launchPersistentContext(folder, {
    executablePath: program(),
    args: FLAGS,
    env: { ...process.env, ...env },
    locale: "en-GB",
  });
  atEnd(() => context.close());
  context.setDefaultTimeout(PATIENCE_MS);
  return context.newPage();
}

function program() {
  return process.env.CHROMIUM ?? onPath("chromium");
}

/** Gives the page a platform authenticator whose user always passes its prompt. */
export async function addAuthenticator(page) {
  const session = await page.context().newCDPSession(page);
  await session.send("WebAuthn.enable");
  const { authenticatorId } = await session.send("WebAuthn.addVirtualAuthenticator", {
    options: {
      protocol: "ctap2",
      transport: "internal",
      hasResidentKey: true,
      hasUserVerification: true,
      isUserVerified: true,
    },
  });
  return {
    credentials: async () => (await session.send("WebAuthn.getCredentials", { authenticatorId })).credentials,
    setVerified: (isUserVerified) => session.send("WebAuthn.setUserVerified", { authenticatorId, isUserVerified }),
  };
}

/** Fails on any serious or critical finding of axe-core in a page or a frame. */
export async function assertAccessible(page) {
  await page.waitForLoadState();
  await page.evaluate(axe.source);
  const { violations, passes } = await page.evaluate("axe.run({ iframes: false, preload: false })");
  assert.ok(passes.length > 0, "axe-core checked nothing");
  const serious = violations.filter(({ impact }) => impact === "serious" || impact === "critical");
  const findings = serious.flatMap(({ id, nodes }) => nodes.map((node) => `${id}: ${node.html} ${node.failureSummary}`));
  assert.deepEqual(findings, [], `at ${page.url()}:\n${findings.join("\n")}`);
}

/** Saves the page at phone and desktop width, if SCREENSHOTS names a folder. */
export async function screenshot(page, name) {
  if (!process.env.SCREENSHOTS) return;
  for (const [size, viewport] of Object.entries(SIZES)) {
    await page.setViewportSize(viewport);
    await page.screenshot({ path: join(process.env.SCREENSHOTS, `${name}-${size}.png`), fullPage: true });
  }
}

/** Answers the step-up page, in a page or a frame, with an authenticator's code. */
export async function enterCode(page, code) {
  await page.locator("#totp-code").fill(code);
  await page.locator("#totp-code").press("Enter");
}

/** What each of the gateway's pages has to pass: axe-core, and a phone's width. */
export async function checkPage(page, name) {
  await assertAccessible(page);
  await screenshot(page, name);
  await page.setViewportSize(SIZES.phone);
  const width = await page.evaluate(() => document.documentElement.scrollWidth);
  assert.ok(width <= SIZES.phone.width, `${name} is ${width} pixels wide on a phone`);
  await page.setViewportSize(SIZES.desktop);
}

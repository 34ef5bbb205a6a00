// What the browser tests share. Whatever a test file starts is stopped when that file ends.

export { html, startApp, TRANSFER } from "./support/app.js";
export { addAuthenticator, assertAccessible, checkPage, enterCode, newPage, screenshot } from "./support/browser.js";
export { startDemo, startGateway, totp } from "./support/gateway.js";
export { freePort, listen, start, tempFolder, until } from "./support/processes.js";

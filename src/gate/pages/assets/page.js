// What the gateway's own pages do with a script. All but passkeys also works without one.
(() => {
  "use strict";
  const main = document.querySelector("main");
  if (!main) return;
  const { hold, state } = main.dataset;

  /** @param {string} text */
  const toBytes = (text) => Uint8Array.from(atob(text.replace(/-/g, "+").replace(/_/g, "/")), (c) => c.charCodeAt(0));
  /** @param {ArrayBuffer | null} bytes */
  const toText = (bytes) =>
    bytes && btoa(String.fromCharCode(...new Uint8Array(bytes))).replace(/\+/g, "-").replace(/\//g, "_").replace(/=+$/, "");
  /** @param {{id: string}[]} [keys] */
  const withIds = (keys = []) => keys.map((key) => ({ ...key, id: toBytes(key.id) }));

  /**
   * Runs the browser's own prompt with the options that `url` gives.
   * @param {string} url
   */
  const promptForPasskey = async (url) => {
    const answer = await fetch(url, { method: "POST", headers: { "Content-Type": "application/json" }, body: "{}" });
    const { publicKey } = await answer.json();
    if (!publicKey) return null;
    publicKey.challenge = toBytes(publicKey.challenge);
    const made = publicKey.user
      ? await navigator.credentials.create({
          publicKey: { ...publicKey, user: { ...publicKey.user, id: toBytes(publicKey.user.id) }, excludeCredentials: withIds(publicKey.excludeCredentials) },
        })
      : await navigator.credentials.get({ publicKey: { ...publicKey, allowCredentials: withIds(publicKey.allowCredentials) } });
    const { id, type, rawId, response } = /** @type {PublicKeyCredential} */ (made);
    const parts = ["clientDataJSON", "attestationObject", "authenticatorData", "signature", "userHandle"].filter((name) => name in response);
    const encoded = Object.fromEntries(parts.map((name) => [name, toText(Reflect.get(response, name))]));
    return { id, type, rawId: toText(rawId), response: encoded, extensions: {} };
  };

  for (const form of document.forms) {
    const field = form.elements.namedItem("credential");
    if (!(field instanceof HTMLInputElement)) continue;
    form.addEventListener("submit", async (event) => {
      event.preventDefault();
      try {
        const credential = await promptForPasskey(form.action);
        // Without a challenge, the page that comes back says why.
        field.value = credential ? JSON.stringify(credential) : "";
        form.submit();
      } catch {
        const problem = document.getElementById("problem");
        if (problem) Object.assign(problem, { hidden: false, textContent: form.dataset.failed });
      }
    });
  }

  const timer = document.querySelector("[data-seconds]");
  if (timer instanceof HTMLElement && hold) {
    const end = Date.now() + Number(timer.dataset.seconds) * 1000;
    const tick = () => {
      const left = Math.max(0, Math.round((end - Date.now()) / 1000));
      if (left < 3600) timer.textContent = `${Math.floor(left / 60)}:${String(left % 60).padStart(2, "0")}`;
      if (Date.now() > end + 1500) location.assign(hold);
      else setTimeout(tick, 1000);
    };
    tick();
  }

  // An approval from elsewhere, a review or a provider's result changes the page by itself.
  if (hold && document.querySelector("[data-poll]")) {
    const seen = JSON.stringify(JSON.parse(main.dataset.check ?? "null"));
    const look = async () => {
      const answer = await fetch(hold, { headers: { Accept: "application/json" } }).catch(() => null);
      const now = answer?.ok ? await answer.json() : null;
      const hasChanged = now && (now.state !== state || JSON.stringify(now.check ?? null) !== seen);
      if (hasChanged) location.replace(`${hold}?${Date.now()}#continue`);
      else setTimeout(look, 2000);
    };
    setTimeout(look, 1000);
  }

  const onward = document.getElementById("continue");
  if (onward instanceof HTMLFormElement && location.hash === "#continue" && window === top) {
    history.replaceState(null, "", hold);
    onward.submit();
  }

  if (window !== parent) {
    document.documentElement.classList.add("embedded");
    // `autofocus` is ignored once the outer page has given focus to anything, as a dialog does.
    const first = document.querySelector("[autofocus]");
    if (first instanceof HTMLElement) first.focus();
    /** @param {object} news */
    const tell = (news) => parent.postMessage({ stepgate: true, ...news }, location.origin);
    new ResizeObserver(() => tell({ state, title: document.title, height: document.body.offsetHeight })).observe(document.body);
    addEventListener("keydown", (event) => event.key === "Escape" && tell({ close: true }));
    // Identity providers refuse to be framed.
    for (const form of document.forms) if ("leaves" in form.dataset) form.target = "_blank";
    for (const link of document.querySelectorAll("[data-back]")) {
      link.addEventListener("click", (event) => {
        event.preventDefault();
        tell({ close: true });
      });
    }
  }
})();

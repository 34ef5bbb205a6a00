// Makes step-up invisible to an app's own scripts. When the gateway holds a fetch or an XHR, this
// shows the hold's page in a dialog, releases the hold, and hands the real answer to the caller.
// If the person gives up, the caller gets the gateway's own answer.
(() => {
  "use strict";
  const HOLD = "Stepgate-Hold";
  const APP_PATH = "Stepgate-App-Path";
  const CLIENT = "Stepgate-Client";
  const INSTALLED = Symbol.for("stepgate");
  if (INSTALLED in window) return;
  Object.defineProperty(window, INSTALLED, { value: true });
  const nativeFetch = window.fetch.bind(window);

  /** @param {string | URL} url */
  const isGuardable = (url) => {
    const { origin, pathname } = new URL(url, document.baseURI);
    return origin === location.origin && !pathname.includes("/.stepgate/");
  };

  /** @param {number} status @param {string | null} id */
  const holdOf = (status, id) => ((status === 401 || status === 403) && id && /^[0-9a-f]+$/.test(id) ? id : null);

  /**
   * The path of a hold's page, which lies under that of its app.
   * @param {string} id @param {string | null} appPath
   */
  const pageOf = (id, appPath) => `${appPath && /^(\/[\w.~-]+)+$/.test(appPath) ? appPath : ""}/.stepgate/holds/${id}`;

  /**
   * Shows a hold until it is verified or given up.
   * @param {string} path @param {AbortSignal} [signal] @returns {Promise<boolean>}
   */
  const show = (path, signal) =>
    new Promise((resolve) => {
      const dialog = document.createElement("dialog");
      const frame = document.createElement("iframe");
      const listening = new AbortController();
      let state = "pending";
      // Styles are set one by one, which a strict Content-Security-Policy allows.
      Object.assign(dialog.style, { width: "min(28rem, 94vw)", maxWidth: "none", padding: "0", border: "0", borderRadius: "1rem", boxShadow: "0 1rem 4rem #0006" });
      Object.assign(frame.style, { display: "block", width: "100%", height: "32rem", maxHeight: "88vh", border: "0" });
      frame.title = dialog.ariaLabel = "Confirm it's you";
      frame.allow = "publickey-credentials-get; publickey-credentials-create; camera *; microphone *";
      frame.src = path;
      dialog.append(frame);

      const finish = () => {
        if (listening.signal.aborted) return;
        listening.abort();
        clearInterval(timer);
        dialog.close();
        dialog.remove();
        if (state === "pending") nativeFetch(`${path}/cancel`, { method: "POST" }).catch(() => {});
        resolve(state === "verified");
      };
      // Only the gateway is believed: a message from the frame is just a reason to ask it.
      const look = async () => {
        const answer = await nativeFetch(path, { headers: { Accept: "application/json" } }).catch(() => null);
        if (answer?.ok) state = (await answer.json()).state;
        if (state === "verified" || state === "cancelled" || answer?.status === 404) finish();
      };
      const timer = setInterval(look, 2000);
      /** @param {MessageEvent} event */
      const hear = ({ source, origin, data }) => {
        if (source !== frame.contentWindow || origin !== location.origin || !data?.stepgate) return;
        if (data.close) return finish();
        frame.title = dialog.ariaLabel = String(data.title);
        frame.style.height = `${Number(data.height)}px`;
        if (data.state && data.state !== state) look();
      };
      addEventListener("message", hear, { signal: listening.signal });
      signal?.addEventListener("abort", finish, { signal: listening.signal });
      dialog.addEventListener("close", finish);
      document.documentElement.append(dialog);
      dialog.showModal();
      if (signal?.aborted) finish();
    });

  /** One dialog at a time. */
  let queue = Promise.resolve(false);
  /** @type {Map<string, Promise<boolean>>} */
  const showing = new Map();
  /** @param {string} path @param {AbortSignal} [signal] */
  const stepUp = (path, signal) => {
    if (!showing.has(path)) {
      queue = queue.then(() => show(path, signal)).catch(() => false).finally(() => showing.delete(path));
      showing.set(path, queue);
    }
    return showing.get(path) ?? queue;
  };

  window.fetch = async (input, init) => {
    if (!isGuardable(input instanceof Request ? input.url : input)) return nativeFetch(input, init);
    const request = new Request(input, init);
    const { headers, credentials, redirect, signal } = request;
    headers.set(CLIENT, "1");
    let { method } = request;
    let response = await nativeFetch(request);
    for (;;) {
      const id = holdOf(response.status, response.headers.get(HOLD));
      if (!id || !(await stepUp(pageOf(id, response.headers.get(APP_PATH)), signal))) break;
      if (response.redirected) method = (await response.json()).method;
      headers.set(HOLD, id);
      response = await nativeFetch(response.url, { method, headers, credentials, redirect, signal, cache: "no-store" });
    }
    signal.throwIfAborted();
    return response;
  };

  // The same object is opened again for the release, so the caller's handlers get the real answer.
  window.XMLHttpRequest = class extends XMLHttpRequest {
    /** @type {{method: string, headers: [string, string][], aborting: AbortController} | null} */
    #call = null;
    #isMuted = false;

    constructor() {
      super();
      for (const type of ["readystatechange", "loadstart", "progress", "load", "loadend"]) {
        this.addEventListener(type, (event) => this.#intercept(event), true);
      }
    }

    /** @param {Event} event */
    #intercept(event) {
      const call = this.#call;
      const id = call && this.readyState >= 2 && (this.status === 401 || this.status === 403) && holdOf(this.status, this.getResponseHeader(HOLD));
      if (id || this.#isMuted) event.stopImmediatePropagation();
      if (!id || event.type !== "loadend") return;
      stepUp(pageOf(id, this.getResponseHeader(APP_PATH)), call.aborting.signal).then((isVerified) => {
        if (this.#call !== call) return;
        if (!isVerified) return this.#end(["readystatechange", "load", "loadend"]);
        const url = this.responseURL;
        this.#isMuted = true;
        super.open(call.method, url);
        for (const [name, value] of [...call.headers, [HOLD, id], [CLIENT, "1"]]) super.setRequestHeader(name, value);
        super.send();
        this.#isMuted = false;
      });
    }

    /** @param {string[]} types */
    #end(types) {
      this.#call = null;
      for (const type of types) this.dispatchEvent(new ProgressEvent(type));
    }

    /** @param {string} method @param {string | URL} url @param {boolean} [isAsync] @param {string | null} [user] @param {string | null} [password] */
    open(method, url, isAsync = true, user = null, password = null) {
      this.#call?.aborting.abort();
      this.#call = isAsync && isGuardable(url) ? { method, headers: [], aborting: new AbortController() } : null;
      super.open(method, url, isAsync, user, password);
      if (this.#call) super.setRequestHeader(CLIENT, "1");
    }

    /** @param {string} name @param {string} value */
    setRequestHeader(name, value) {
      super.setRequestHeader(name, value);
      this.#call?.headers.push([name, value]);
    }

    abort() {
      const wasHeld = this.#call && this.readyState === 4 && holdOf(this.status, this.getResponseHeader(HOLD));
      this.#call?.aborting.abort();
      super.abort();
      if (wasHeld) this.#end(["abort", "loadend"]);
    }
  };
})();

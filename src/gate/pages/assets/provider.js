// Captures for the providers that have no page of their own, and the way back from those that do.
(() => {
  "use strict";
  const LONGEST_RECORDING_MS = 12000;

  const onward = document.querySelector("[data-check-onward]");
  if (onward instanceof HTMLAnchorElement) {
    // Inside the hold's own frame, the page around it is the one that goes on.
    if (window.frameElement?.hasAttribute("data-check-frame")) onward.hidden = true;
    else location.replace(onward.href);
  }

  const box = document.querySelector("[data-capture]");
  const button = box?.querySelector("button");
  const problem = box?.querySelector(".alert");
  if (!(box instanceof HTMLElement) || !button || !problem) return;
  const { capture = "", next = "", challenge, send = "", sending = "", failed = "" } = box.dataset;

  /**
   * Records until the button is pressed again, or the time is up.
   * @param {HTMLVideoElement} preview
   */
  const record = async (preview) => {
    const stream = await navigator.mediaDevices.getUserMedia({ video: { facingMode: "user" }, audio: true });
    try {
      const type = MediaRecorder.isTypeSupported("video/webm") ? "video/webm" : "video/mp4";
      const recorder = new MediaRecorder(stream, { mimeType: type });
      /** @type {Blob[]} */
      const pieces = [];
      recorder.addEventListener("dataavailable", ({ data }) => {
        pieces.push(data);
        if (data.size > 0 && recorder.state === "recording") Object.assign(button, { disabled: false, textContent: send });
      });
      Object.assign(preview, { srcObject: stream, hidden: false, autoplay: true });
      await new Promise((resolve) => {
        recorder.addEventListener("stop", resolve);
        button.onclick = () => recorder.stop();
        setTimeout(() => recorder.stop(), LONGEST_RECORDING_MS);
        recorder.start(1000);
      });
      return new Blob(pieces, { type });
    } finally {
      for (const track of stream.getTracks()) track.stop();
      preview.hidden = true;
    }
  };

  /** The policy's `capture_script` defines the hook, around the vendor's SDK. */
  const callHook = async () => {
    const made = await Reflect.get(window, "stepgateCapture")(JSON.parse(challenge ?? "null"), box);
    // A bundle that comes as text is already serialised, and its signature may cover those bytes.
    const bundle = typeof made.bundle === "string" ? made.bundle : JSON.stringify(made.bundle);
    return new Blob([`{"bundle":${bundle},"hmacKey":${JSON.stringify(made.hmacKey ?? null)}}`], { type: "application/json" });
  };

  const label = button.textContent;
  const run = async () => {
    Object.assign(problem, { hidden: true });
    button.disabled = true;
    try {
      const preview = box.querySelector("video");
      const body = await (preview ? record(preview) : callHook());
      Object.assign(button, { disabled: true, textContent: sending });
      await fetch(capture, { method: "POST", body });
      // The query makes this a load, where a new fragment alone would not.
      location.replace(next.replace("#", `?${Date.now()}#`));
    } catch {
      Object.assign(problem, { hidden: false, textContent: failed });
      Object.assign(button, { disabled: false, textContent: label, onclick: run });
    }
  };
  button.onclick = run;
})();

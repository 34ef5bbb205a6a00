// Keeps the phone up to date. A part that has not changed is left alone, and so is its selection.

async function refresh() {
  const response = await fetch("/phone");
  const latest = new DOMParser().parseFromString(await response.text(), "text/html");
  for (const id of ["authenticator", "inbox"]) {
    const part = latest.getElementById(id);
    const shown = document.getElementById(id);
    if (part && !part.isEqualNode(shown)) shown?.replaceWith(part);
  }
}

// A failure leaves the page as it is until the next try.
const tick = () => document.hidden || refresh().catch(() => {});
setInterval(tick, 2000);
document.addEventListener("visibilitychange", tick);

// An ordinary `fetch` caller, which knows nothing of holds.

const form = /** @type {HTMLFormElement} */ (document.getElementById("pay"));

form.addEventListener("submit", async (event) => {
  event.preventDefault();
  const { address, ...payment } = Object.fromEntries(new FormData(form));
  const headers = new Headers({ "Content-Type": "application/json" });
  if (address) headers.set("X-Forwarded-For", String(address));

  const line = document.createElement("li");
  try {
    const response = await fetch("/api/transfer", { method: "POST", headers, body: JSON.stringify(payment) });
    const answer = await response.json();
    line.append(response.ok ? receipt(answer) : `Not sent (${response.status}): ${answer.detail}`);
  } catch (error) {
    line.append(`No answer: ${error}`);
  }
  document.getElementById("answers")?.prepend(line);
});

/** @param {{ id: number, amount: string, to_account: string }} payment */
function receipt({ id, amount, to_account }) {
  const link = document.createElement("a");
  link.href = `/payments/${id}`;
  link.textContent = `Sent ${amount} to ${to_account}`;
  return link;
}

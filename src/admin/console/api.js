// Calls to the admin API. The session is a cookie that scripts cannot read, and a CSRF token that
// other origins cannot.

const CSRF = "stepgate-csrf";

export class Refused extends Error {
  /** @param {number} status @param {string} detail */
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

/** @param {string} method @param {string} path @param {object} [body] @param {Record<string, string>} [more] */
async function call(method, path, body, more) {
  const headers = { [CSRF]: localStorage.getItem(CSRF) ?? "", "content-type": "application/json", ...more };
  const signal = AbortSignal.timeout(120_000);
  const answer = await fetch(`/v1/${path}`, { method, headers, body: body && JSON.stringify(body), signal });
  if (answer.ok) return answer;
  const problem = await answer.json().catch(() => ({}));
  throw new Refused(answer.status, problem.detail ?? `the gateway answered ${answer.status}`);
}

/** @param {string} path @param {Record<string, string>} [query] @returns {Promise<any>} */
export async function get(path, query = {}) {
  return (await call("GET", `${path}?${new URLSearchParams(query)}`)).json();
}

/** @param {string} path @param {object} body @returns {Promise<any>} */
export async function post(path, body) {
  return (await call("POST", path, body)).json();
}

/** @param {string} path @param {Record<string, string>} query @param {string} name */
export async function saveCsv(path, query, name) {
  const answer = await call("GET", `${path}?${new URLSearchParams({ ...query, format: "csv" })}`);
  const href = URL.createObjectURL(await answer.blob());
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

/** @param {string} token */
export async function signIn(token) {
  const answer = await call("POST", "session", {}, { authorization: `Bearer ${token}` });
  localStorage.setItem(CSRF, (await answer.json()).csrf);
}

export async function signOut() {
  await call("DELETE", "session");
  localStorage.removeItem(CSRF);
}

/** @param {string} app @param {string} user */
export function userPath(app, user) {
  return `apps/${encodeURIComponent(app)}/users/${encodeURIComponent(user)}`;
}

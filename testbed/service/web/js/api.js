// The REST API. The token travels in a header only, and lasts as long as the tab.

const ROOT = "api/v1";
const KEY = "testbed-token";
const POLL_TIMEOUT_MS = 15000;

/** Dispatches "refused", with the reason as `detail`, when the service turns the token down. */
export const session = new EventTarget();

export const token = {
  get: () => sessionStorage.getItem(KEY),
  set: (value) => sessionStorage.setItem(KEY, value),
  clear: () => sessionStorage.removeItem(KEY),
};

export async function request(path, { headers, ...options } = {}) {
  const sent = token.get();
  let response;
  try {
    response = await fetch(ROOT + path, {
      ...options,
      headers: { ...headers, Authorization: `Bearer ${sent}` },
    });
  } catch {
    throw new Error("The service does not answer.");
  }
  if (response.ok) return response;
  const body = await response.json().catch(() => ({}));
  const detail = body.detail ?? `The service answered ${response.status}.`;
  if ([401, 403].includes(response.status) && sent === token.get()) {
    session.dispatchEvent(new CustomEvent("refused", { detail }));
  }
  throw Object.assign(new Error(detail), { status: response.status });
}

export async function get(path) {
  return (await request(path, { signal: AbortSignal.timeout(POLL_TIMEOUT_MS) })).json();
}

export async function post(path, body) {
  const content = body instanceof FormData || body === undefined
    ? { body }
    : { body: JSON.stringify(body), headers: { "Content-Type": "application/json" } };
  return (await request(path, { method: "POST", ...content })).json();
}

/** The objects of a stream of JSON lines. Of those that arrive together, only the last. */
export async function* latestLines(path, signal) {
  const response = await request(path, { signal });
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  for (let piece = await reader.read(); !piece.done; piece = await reader.read()) {
    const lines = (rest + piece.value).split("\n");
    rest = lines.pop();
    const last = lines.findLast((line) => line.trim());
    if (last) yield JSON.parse(last);
  }
}

export const sleep = (milliseconds) => new Promise((wake) => setTimeout(wake, milliseconds));

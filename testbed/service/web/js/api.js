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

/** The service's refusal, with its status; or no answer at all, with status 0. */
class ServiceError extends Error {
  constructor(message, status) {
    super(message);
    this.status = status;
  }

  get mayPass() {
    return this.status === 0 || this.status >= 500;
  }
}

function unreachable() {
  throw new ServiceError("The service does not answer.", 0);
}

export async function request(path, { headers, ...options } = {}) {
  const sent = token.get();
  const response = await fetch(ROOT + path, {
    ...options,
    headers: { ...headers, Authorization: `Bearer ${sent}` },
  }).catch(unreachable);
  if (response.ok) return response;
  const body = await response.json().catch(() => ({}));
  const detail = body.detail ?? `The service answered ${response.status}.`;
  if ([401, 403].includes(response.status) && sent === token.get()) {
    session.dispatchEvent(new CustomEvent("refused", { detail }));
  }
  throw new ServiceError(detail, response.status);
}

export async function get(path) {
  return (await request(path, { signal: AbortSignal.timeout(POLL_TIMEOUT_MS) })).json().catch(unreachable);
}

export async function post(path, body) {
  const content = body instanceof FormData || body === undefined
    ? { body }
    : { body: JSON.stringify(body), headers: { "Content-Type": "application/json" } };
  return (await request(path, { method: "POST", ...content })).json().catch(unreachable);
}

/** The objects of a stream of JSON lines. Of those that arrive together, only the last. */
export async function* latestLines(path, signal) {
  const response = await request(path, { signal });
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  try {
    for (;;) {
      const piece = await reader.read().catch(unreachable);
      if (piece.done) return;
      const lines = (rest + piece.value).split("\n");
      rest = lines.pop();
      const last = lines.findLast((line) => line.trim());
      if (last) yield JSON.parse(last);
    }
  } finally {
    // A browser allows six connections to a host: streams left open would lock out the stop button.
    reader.cancel().catch(() => {});
  }
}

export const sleep = (milliseconds) => new Promise((wake) => setTimeout(wake, milliseconds));

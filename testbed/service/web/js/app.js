// Signing in, the tabs, and the poll that keeps the page current.

import { get, post, session, sleep, token } from "./api.js";
import { refreshCampaigns } from "./campaigns.js";
import { closeCapture } from "./capture.js";
import { refreshCaptures } from "./captures.js";
import { $, $$, badge, el, fill, note, notify, onClick, onSubmit } from "./dom.js";
import * as format from "./format.js";
import { showDefaults } from "./launch.js";
import { showNodes } from "./nodes.js";

const POLL_MS = 1000;
const REFRESHERS = { captures: refreshCaptures, campaigns: refreshCampaigns };
let tab = "captures";

function showSignedIn(signedIn) {
  for (const element of $$(".signed-in")) element.hidden = !signedIn;
  $("#sign-in").hidden = signedIn;
}

function signOut(reason = "") {
  token.clear();
  closeCapture();
  showSignedIn(false);
  $("#sign-in .error").textContent = reason;
  $("#sign-in input").focus();
}

function showStatus(status) {
  const state = !status.ready ? badge(status.waiting_for, "warn")
    : status.receiver === "compiling" ? badge("compiling the receiver, once", "warn")
    : badge("ready", "good");
  const queue = status.queued && `${status.queued} queued`;
  const facts = format.facts(queue, `${format.bytes(status.disk_free_bytes)} free`, `v${status.version}`);
  fill($("#service"), [el("span.muted", `${facts} `), state]);
  fill($("#warnings"), status.warnings.map((text) => note(text, "warn")));
}

async function refresh() {
  if (!token.get()) return;
  try {
    const [status, nodes] = await Promise.all([get("/status"), get("/nodes")]);
    if (!token.get()) return;
    showSignedIn(true);
    showStatus(status);
    showNodes(nodes, status.roles);
    showDefaults(status);
    await REFRESHERS[tab](status);
  } catch (error) {
    if (error.status === undefined) return reportError(error);
    if (!token.get()) return;
    if (error.status && !error.mayPass) return notify(error.message);
    // Stale health would say that a transmitter is silent when nobody knows.
    showSignedIn(true);
    fill($("#service"), [badge("no answer from the service: retrying", "bad")]);
    showNodes(null);
  }
}

/** `testbed serve` prints an address that ends in #token=..., which never reaches the server. */
function takeTokenFromAddress() {
  const given = location.hash.match(/^#token=(.+)/);
  if (!given) return;
  history.replaceState(null, "", location.pathname);
  try {
    token.set(decodeURIComponent(given[1]));
  } catch {
    token.set(given[1]);
  }
}

for (const button of $$("[data-tab]")) {
  button.addEventListener("click", () => {
    tab = button.dataset.tab;
    for (const other of $$("[data-tab]")) other.setAttribute("aria-pressed", other === button);
    for (const panel of $$("[data-panel]")) panel.hidden = panel.dataset.panel !== tab;
    refresh();
  });
}

onSubmit($("#sign-in"), async () => {
  const given = $("#sign-in input").value.trim();
  if (!/^[!-~]+$/.test(given)) throw new Error("A token is printable ASCII, with no spaces.");
  token.set(given);
  $("#sign-in").reset();
  await refresh();
});

onClick($("#stop-all"), async () => {
  const { cancelled, silent, unconfirmed } = await post("/stop");
  const said = [
    `${format.several(cancelled.length, "capture")} cancelled, and any campaign paused.`,
    silent.length && `Confirmed silent: ${silent.join(", ")}.`,
    unconfirmed.length && `Not confirmed: ${unconfirmed.join(", ")}, silent once the lease ends.`,
  ];
  notify(said.filter(Boolean).join(" "), unconfirmed.length ? "warn" : "good");
});

onClick($("#sign-out"), () => signOut());
onClick($("#notice button"), () => ($("#notice").hidden = true));
session.addEventListener("refused", (event) => signOut(event.detail));
addEventListener("hashchange", takeTokenFromAddress);

takeTokenFromAddress();
if (!token.get()) signOut();
for (;;) {
  if (!document.hidden) await refresh();
  await sleep(POLL_MS);
}

// The list of captures, with download and replay.

import { post } from "./api.js";
import { isLive, openCapture, shownCapture } from "./capture.js";
import { $, badge, el, link, save } from "./dom.js";
import * as format from "./format.js";
import { Pager } from "./pager.js";

const pager = new Pager($("#captures"), "/captures", row, shownCapture);

export const showNewest = () => pager.toStart();

export async function refreshCaptures(status) {
  const items = await pager.refresh();
  // Short captures come and go between two polls, so the newest that ran stands in for them.
  const started = pager.atStart ? items.find((capture) => capture.state !== "queued") : null;
  const latest = status.running.at(-1) ?? started?.id ?? (shownCapture() ? null : items[0]?.id);
  const follow = !shownCapture() || ($("#follow").checked && !isLive());
  if (latest && follow && latest !== shownCapture()) openCapture(latest);
}

function choose(id, analysis) {
  $("#follow").checked = false;
  openCapture(id, analysis);
  scrollTo({ top: 0, behavior: "smooth" });
  return pager.refresh();
}

async function replay(id) {
  const analysis = await post(`/captures/${id}/replays`, { receiver: $("#replay-receiver").value });
  await choose(id, analysis.id);
}

/** A ticket lets the browser stream the file to disk, which a request with a header cannot. */
async function download(id) {
  save((await post(`/captures/${id}/tickets`)).url);
}

function row({ id, label, created_at, state, recording, result, analyses }) {
  const kept = recording?.samples > 0 && !["queued", "running"].includes(state);
  const receivers = new Set(analyses.filter((one) => one.result).map((one) => one.receiver));
  return el(
    "tr",
    el("td", link(label || id, () => choose(id), "button.link.name")),
    el("td", format.moment(created_at)),
    el("td", badge(state), recording?.status === "partial" && badge("partial")),
    el("td.number", result ? `${format.count(result.packets_found)} / ${format.count(result.packets_sent)}` : "–"),
    el("td.number", format.decibels(result?.measured.snr_db)),
    el("td.number", format.scientific(result?.ber)),
    el("td.prose", [...receivers].join(", ")),
    el("td.number", kept && [link("Replay", () => replay(id)), link("Download", () => download(id))]),
  );
}

// The list of captures, with download, replay, tags and deletion.

import { post, request } from "./api.js";
import { closeCapture, isLive, openCapture, shownCapture } from "./capture.js";
import { $, $$, badge, el, link, notify, onClick, onSubmit, save, setText } from "./dom.js";
import * as format from "./format.js";
import { Pager } from "./pager.js";

const pager = new Pager($("#captures"), "/captures", row, shownCapture);

const tagging = $("#tagging");
let tagged = null;

const filters = $("#filters");
let filtered = false;

/** Show the newest captures that match `wanted`, which holds query parameters. */
export function filterCaptures(wanted = {}) {
  for (const field of $$("[name]", filters)) field.value = wanted[field.name] ?? "";
  return applyFilters();
}

async function applyFilters() {
  const given = [...new FormData(filters)].map(([name, value]) => [name, value.trim()]).filter(([, value]) => value);
  filtered = given.length > 0;
  $("button", filters).hidden = !filtered;
  await pager.toStart(Object.fromEntries(given));
  showMatches();
}

const showMatches = () => setText($("span", filters), filtered ? `${format.several(pager.total, "capture")} found` : "");

export async function refreshCaptures(status) {
  const items = await pager.refresh();
  showMatches();
  if (!shownCapture()) $("#no-capture").hidden = items.length > 0 || filtered;
  // Short captures come and go between two polls, so the newest that ran stands in for them.
  const started = pager.atStart && !filtered ? items.find((capture) => capture.state !== "queued") : null;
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

function editTags(id, name, tags) {
  tagged = { id, tags };
  $("h2", tagging).textContent = `Tags of ${name}`;
  $("input", tagging).value = tags.join(", ");
  $(".error", tagging).textContent = "";
  tagging.showModal();
}

async function remove(id, name) {
  if (!confirm(`Delete ${name}, with its recording and results? This cannot be undone.`)) return;
  const send = (force) => request(`/captures/${id}?force=${force}`, { method: "DELETE" });
  try {
    await send(false);
  } catch (error) {
    if (!error.message.endsWith("use force")) throw error;
    if (!confirm("A campaign counts this capture, and its figures will change. Delete it all the same?")) return;
    await send(true);
  }
  if (shownCapture() === id) closeCapture();
  notify(`Deleted ${name}.`, "good");
  await pager.refresh();
}

onClick($("button", filters), () => filterCaptures());
filters.addEventListener("input", () => applyFilters().catch((error) => notify(error.message)));
filters.addEventListener("submit", (event) => event.preventDefault());
tagging.addEventListener("reset", () => tagging.close());
onSubmit($("form", tagging), async () => {
  const add = $("input", tagging).value.split(",").map((tag) => tag.trim()).filter(Boolean);
  await post(`/captures/${tagged.id}/tags`, { add, remove: tagged.tags.filter((tag) => !add.includes(tag)) });
  tagging.close();
  await pager.refresh();
});

function row({ id, label, created_at, state, recording, result, analyses, tags }) {
  const name = label ? `“${label}” (${id})` : id;
  const ended = !["queued", "running"].includes(state);
  const kept = recording?.samples > 0 && ended;
  const receivers = new Set(analyses.filter((one) => one.result).map((one) => one.receiver));
  return el(
    "tr",
    el(
      "td",
      link(label || id, () => choose(id), "button.link.name"),
      tags.length > 0 && el("div.tags", tags.map((tag) => link(tag, () => filterCaptures({ tag }), "button.badge"))),
    ),
    el("td", format.moment(created_at)),
    el("td", badge(state), recording?.status === "partial" && badge("partial")),
    el("td.number", result ? `${format.count(result.packets_found)} / ${format.count(result.packets_sent)}` : "–"),
    el("td.number", format.decibels(result?.measured.snr_db)),
    el("td.number", format.scientific(result?.ber)),
    el("td.prose", [...receivers].join(", ")),
    el(
      "td.number",
      kept && [link("Replay", () => replay(id)), link("Download", () => download(id))],
      link("Tag", () => editTags(id, name, tags)),
      ended && link("Delete", () => remove(id, name), "button.link.bad"),
    ),
  );
}

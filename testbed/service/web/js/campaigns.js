// Campaigns: a plan's dry run, the one on show with its points, and the list.

import { get, post, request } from "./api.js";
import { filterCaptures } from "./captures.js";
import { showCurves } from "./curves.js";
import { $, $$, badge, el, figure, fill, link, note, onClick, onSubmit, save, setText, table } from "./dom.js";
import * as format from "./format.js";
import { Pager } from "./pager.js";

const ALLOWED = { pause: ["running"], resume: ["paused", "failed"], cancel: ["running", "paused"] };
const ENDINGS = {
  errors: "enough errors", width: "narrow enough", ber_below: "BER under target",
  max_captures: "capture cap", max_bits: "bit cap", max_failures: "set aside",
};
const form = $("#plan");
const pager = new Pager($("#campaigns"), "/campaigns", row, () => shownId);
let shownId = null;
let requests = 0;
let reportPath = null;

export async function refreshCampaigns() {
  const items = await pager.refresh();
  shownId ??= items[0]?.id;
  if (shownId) await show(get(`/campaigns/${shownId}`));
}

/** Draw the campaign that `answer` brings, unless a later request has overtaken it. */
async function show(answer) {
  const mine = ++requests;
  const campaign = await answer;
  if (mine === requests && campaign.id === shownId) draw(campaign);
}

function choose(id) {
  shownId = id;
  $("#dry-run").hidden = true;
  return refreshCampaigns();
}

function row({ id, plan, created_at, state, points_ended, points_total, captures, spoilt }) {
  return el(
    "tr",
    el("td", link(plan.name, () => choose(id), "button.link.name")),
    el("td", format.moment(created_at)),
    el("td", badge(state)),
    el("td.number", `${points_ended} / ${points_total}`),
    el("td.number", format.count(captures)),
    el("td.number", format.count(spoilt)),
  );
}

const setting = ([name, value]) => el("td", name.endsWith("_hz") ? format.hertz(value) : String(value));
const settingNames = (points) => Object.keys(points[0]?.values ?? {}).map((name) => el("th", name));

function draw(campaign) {
  const { state, plan, points, captures, captures_left: left } = campaign;
  const open = ALLOWED.cancel.includes(state);
  $("#no-campaign").hidden = true;
  $("#campaign").hidden = false;
  fill($("#campaign-title"), [el("span", plan.name), badge(state), campaign.simulated && badge("simulated")]);
  setText($("#campaign-facts"), format.facts(
    campaign.id,
    `${campaign.points_ended} of ${campaign.points_total} points ended`,
    format.several(captures, "capture"),
    open && `at most ${format.count(left)} more`,
    state === "running" && campaign.seconds_left != null && `up to ${format.duration(campaign.seconds_left)} left`,
  ));
  for (const button of $$("[data-action]")) button.hidden = !ALLOWED[button.dataset.action].includes(state);
  $("#reports").hidden = !captures;
  $("#campaign-progress").hidden = !open;
  $("#campaign-progress").value = captures / (captures + left) || 0;
  fill($("#campaign-notes"), [
    note(campaign.note, state === "failed" ? "bad" : "warn"),
    ...campaign.skipped.map((text) => note(`Skipped ${text}`, "warn")),
    campaign.deleted > 0 && note(`${format.several(campaign.deleted, "counted capture")} deleted by force`, "warn"),
    ...plan.receivers.map((name) => {
      const failed = points.reduce((sum, point) => sum + (point.failed_analyses[name] ?? 0), 0);
      return failed > 0 && note(`${name} failed on ${format.several(failed, "capture")}: the report says why`, "bad");
    }),
    note(plan.description),
  ]);
  showCurves(campaign);
  const numbers = ["Captures", "Spoilt", "SNR", ...plan.receivers.map((name) => `${name}: BER, 95% interval`)];
  fill($("#points"), [table(
    [...settingNames(points), ...numbers.map((name) => el("th.number", name)), el("th", "Ended by")],
    points.map((point) => el(
      "tr",
      Object.entries(point.values).map(setting),
      el("td.number", format.count(point.captures)),
      el("td.number", format.count(point.spoilt)),
      el("td.number", format.decibels(point.snr_db)),
      plan.receivers.map((name) => el("td.number", interval(point.receivers[name]))),
      el("td", point.ended && badge(ENDINGS[point.ended], point.ended === "max_failures" ? "bad" : "plain")),
    )),
  )]);
}

function interval(tally) {
  if (!tally) return "–";
  const missed = tally.packets_missed > 0 && `${format.several(tally.packets_missed, "packet")} missed`;
  const limits = tally.bits > 0 && (tally.bit_errors
    ? `${format.scientific(tally.ber_low)} to ${format.scientific(tally.ber_high)}`
    : `under ${format.scientific(tally.ber_high)}`);
  return [format.scientific(tally.ber), el("p.muted", format.facts(limits, missed))];
}

function drawDryRun(plan, run) {
  const range = ([least, most], text) => (text(least) === text(most) ? text(most) : `${text(least)} to ${text(most)}`);
  const refused = run.points.filter((point) => point.problem);
  const verdict = run.ok ? badge("would be accepted", "good") : badge("would be refused", "bad");
  $("#dry-run").hidden = false;
  fill($("#dry-run"), [
    el("h2.row", `Dry run: ${plan.name}`, verdict, run.simulated && badge("simulated")),
    el("ul.notes", run.problems.map((text) => note(text, "bad")), run.warnings.map((text) => note(text, "warn"))),
    el(
      "dl.figures",
      figure("Points", format.count(run.points.length), `${refused.length} refused by the radios`),
      figure("Captures", range(run.captures, format.count), "as the stop rule decides"),
      figure("Time", range(run.seconds, format.duration),
        run.timed_captures ? `from ${format.several(run.timed_captures, "earlier capture")}` : "a rough guess"),
      figure("Disk", range(run.disk_bytes, format.bytes), `${format.bytes(run.disk_free_bytes)} free`),
    ),
    refused.length && el("div.scroll", table(
      [...settingNames(refused), el("th", "Why it is refused")],
      refused.map((point) => el("tr", Object.entries(point.values).map(setting), el("td.prose", point.problem))),
    )),
  ]);
}

/** Text from a file in any of the encodings that the command line reads. */
function decode(bytes) {
  if (bytes[0] === 0xff || bytes[1] === 0) return new TextDecoder("utf-16le").decode(bytes);
  if (bytes[0] === 0xfe || bytes[0] === 0) return new TextDecoder("utf-16be").decode(bytes);
  try {
    return new TextDecoder("utf-8", { fatal: true }).decode(bytes);
  } catch {
    return new TextDecoder("windows-1252").decode(bytes);
  }
}

form.elements.file.addEventListener("change", async ({ target: { files: [file] } }) => {
  if (file) form.elements.text.value = decode(new Uint8Array(await file.arrayBuffer()));
});

onSubmit(form, async (button) => {
  $("#dry-run").hidden = true;
  const plan = await post("/campaigns/plans", { text: form.elements.text.value });
  if (button.value === "check") return drawDryRun(plan, await post("/campaigns/check", plan));
  const { id } = await post("/campaigns", plan);
  await pager.toStart();
  await choose(id);
});

for (const button of $$("[data-action]")) {
  onClick(button, () => {
    const { action } = button.dataset;
    const sure = action !== "cancel" || confirm("Cancel this campaign? Its captures are kept, but it cannot be resumed.");
    return sure && show(post(`/campaigns/${shownId}/${action}`));
  });
}

onClick($("#its-captures"), () => {
  $("[data-tab=captures]").click();
  return filterCaptures({ campaign_id: shownId });
});

/** Follow a report to its end. The service drops it if this page leaves while it waits. */
async function makeReport(id) {
  const twin = $("#twin").checked ? "" : "?twin_packets=0";
  let report = await post(`/campaigns/${id}/reports${twin}`);
  reportPath = `/campaigns/${id}/reports/${report.id}`;
  while (["queued", "running"].includes(report.state)) {
    const twins = report.twins ? `: ${report.twins_done} of ${report.twins} twins` : "…";
    setText($("#reporting span"), report.state === "queued" ? "Waiting for another report…" : `Making the report${twins}`);
    $("#reporting").hidden = false;
    report = await get(`${reportPath}?wait=1`);
  }
  if (report.error) throw new Error(report.error);
  return report.state === "done";
}

for (const button of $$("[data-report]")) {
  onClick(button, async () => {
    if (reportPath) throw new Error("A report is being made: wait for it, or stop it.");
    const [id, kind] = [shownId, button.dataset.report];
    try {
      if (!(await makeReport(id))) return;
      const response = await request(`${reportPath}/file?format=${kind}`);
      // Saved, never opened in this origin, where it could read the token.
      const url = URL.createObjectURL(new Blob([await response.blob()], { type: "application/octet-stream" }));
      save(url, `campaign-${id}.${kind}`);
      setTimeout(() => URL.revokeObjectURL(url), 60000);
    } finally {
      reportPath = null;
      $("#reporting").hidden = true;
    }
  });
}

onClick($("#reporting button"), () => reportPath && post(`${reportPath}/cancel`));
addEventListener("pagehide", () => reportPath && request(`${reportPath}/cancel`, { method: "POST", keepalive: true }));

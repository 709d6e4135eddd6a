// The capture on show: followed live while it runs, then one of its analyses.

import { get, latestLines, post, sleep } from "./api.js";
import { $, badge, el, figure, fill, note, notify, onClick, setText } from "./dom.js";
import * as format from "./format.js";
import { showPlots } from "./plots.js";

const RETRY_MS = 1000;
const ended = ({ state }) => !["queued", "running"].includes(state);
let shown = null;

export const shownCapture = () => shown?.id;

/** Whether the capture on show is still to end. */
export const isLive = () => Boolean(shown) && !(shown.capture && ended(shown.capture));

export function closeCapture() {
  shown?.abort.abort();
  shown = null;
  $("#capture").hidden = true;
}

/** Show a capture, with one of its analyses or else the first. */
export async function openCapture(id, analysisId) {
  shown?.abort.abort();
  const mine = (shown = { id, abort: new AbortController(), capture: null });
  while (shown === mine) {
    try {
      if (await follow(mine, analysisId)) return;
    } catch (error) {
      if (error.status === undefined) reportError(error);
      if (error.status && !error.mayPass && shown === mine) {
        closeCapture();
        return notify(error.message);
      }
    }
    await sleep(RETRY_MS);
  }
}

/** Draw until the capture or the connection ends. True once nothing more can change. */
async function follow(mine, analysisId) {
  const path = `/captures/${mine.id}`;
  let view = null;
  for await (const update of latestLines(`${path}/events?view=true`, mine.abort.signal)) {
    mine.capture = update.capture;
    view = update.view ?? view;
    if (!ended(mine.capture) && shown === mine) draw(mine.capture, null, view);
  }
  const { capture } = mine;
  if (!capture || !ended(capture)) return false;
  const analysis = capture.analyses.find(({ id }) => id === analysisId) ?? capture.analyses[0];
  if (analysis) view = analysis.result ? await get(`${path}/view?analysis=${analysis.id}`).catch(noView) : null;
  if (shown === mine) draw(capture, analysis, view);
  return capture.analyses.every(ended);
}

function noView(error) {
  if (!error.mayPass) return null;
  throw error;
}

function draw(capture, analysis, view) {
  const { progress, settings } = capture;
  const result = analysis ? analysis.result : capture.result ?? progress?.result;
  const simulated = result?.simulated;
  const direct = result?.direct || settings?.relay_mode === "direct";
  $("#no-capture").hidden = true;
  $("#capture").hidden = false;
  fill($("#capture-title"), [
    el("span", capture.label || capture.id),
    badge(capture.state),
    simulated && badge("simulated"),
    result?.shared_clock && badge("shared clock"),
    ...(result?.flags ?? []).map((flag) => badge(flag.replaceAll("-", " "), "warn")),
  ]);
  setText($("#capture-facts"), format.facts(
    capture.label && capture.id,
    capture.origin === "upload" && "uploaded",
    settings?.frequency_hz && format.hertz(settings.frequency_hz) +
      (direct ? "" : ` → ${format.hertz(settings.frequency_hz + settings.offset_hz)}`),
    settings?.sample_rate_hz && format.rate(settings.sample_rate_hz),
    settings?.link?.constellation.toUpperCase(),
    direct ? "direct link" : settings?.relay_mode && `${settings.relay_mode} relay`,
    !analysis && capture.request.receivers[0],
  ));
  shown.analysis = analysis;
  $("#stop").hidden = ended(capture) && (!analysis || ended(analysis));
  $("#capture-progress").hidden = ended(capture) || !progress?.samples_expected;
  $("#capture-progress").value = progress?.samples_expected ? progress.samples_analysed / progress.samples_expected : 0;
  drawAnalyses(capture, analysis);
  fill($("#capture-notes"), [
    note(progress?.note, "warn"),
    analysis && !ended(analysis) && note(`Replaying with ${analysis.receiver}…`, "busy"),
    note(capture.error, capture.state === "failed" ? "bad" : "warn"),
    analysis?.error !== capture.error && note(analysis?.error, "bad"),
    capture.recording?.partial_reason && note(`Partial recording: ${capture.recording.partial_reason}`, "warn"),
    ...(ended(capture) ? [note(result?.diagnosis?.message, "bad"), ...(result?.notes ?? []).map((text) => note(text))] : []),
  ]);
  fill($("#figures"), [...figures(result), lagFigure(capture, result)]);
  fill($("#mse-figures"), mseFigures(result));
  showPlots(view, result);
}

function drawAnalyses(capture, analysis) {
  const select = $("#analysis");
  select.hidden = !analysis;
  fill(select, capture.analyses.map(({ id, receiver, cancel_tones: cancels, result }, index) =>
    Object.assign(el("option", `${index + 1}. ${receiver}${!cancels && result?.flags.includes("spur") ? ", tones left in" : ""}`), { value: id })));
  if (analysis) select.value = analysis.id;
}

function figures(result) {
  const { measured = {}, mse_over_hcrlb_db: excess = {}, bits, packets_sent: sent } = result ?? {};
  const hops = [measured.first_hop_snr_db, measured.second_hop_snr_db];
  const parts = result?.direct || (excess.h == null && excess.combined != null) ? ["combined", "phase"] : ["h", "g", "phase"];
  return [
    figure("Bit error rate", format.scientific(result?.ber),
      bits ? `${format.count(result.bit_errors)} of ${format.count(bits)} bits` : "no bits"),
    figure("Packets found", format.count(result?.packets_found),
      result ? `of ${format.count(sent)}, ${format.count(result.packets_missed)} missed` : "none yet"),
    figure("SNR, end to end", format.decibels(measured.snr_db),
      result?.direct ? "one hop" : `hops ${hops.map(format.decibels).join(", ")}`),
    figure("MSE over HCRLB, dB", el("span.several", parts.map((part) => el("span", format.signed(excess[part])))),
      format.facts(parts.join(", "), result?.mse_reference)),
    figure("Frequency offset", format.hertz(measured.cfo_hz, 4), `EVM ${format.decibels(measured.evm_db)}`),
    ...(measured.spur_db == null ? [] : [figure("Spur", format.decibels(measured.spur_db), `at ${format.hertz(measured.spur_hz, 4)}`)]),
    ...(measured.interference_share ? [figure("Interference", `${(100 * measured.interference_share).toFixed(1)}%`, "of the time")] : []),
  ];
}

function mseFigures(result) {
  const { mse = {}, mse_low: low = {}, mse_high: high = {}, hcrlb = {}, hcrlb_taps: taps = {} } = result ?? {};
  const parts = result?.direct || (mse.h == null && mse.combined != null) ? ["combined", "phase"] : ["h", "g", "phase"];
  return parts.map((part) => figure(`MSE, ${part}`, format.scientific(mse[part]), [
    el("div", low[part] == null ? "no interval" : `95%: ${format.scientific(low[part])} to ${format.scientific(high[part])}`),
    el("div", format.facts(`HCRLB ${format.scientific(hcrlb[part])}`, taps[part] && `${taps[part].toFixed(1)} taps`)),
  ]));
}

function lagFigure({ progress, recording }, result) {
  if (progress) return figure("Analysis lag", `${progress.lag_s.toFixed(2)} s`, progress.stage);
  const samples = recording?.samples;
  const seconds = result?.sample_rate_hz ? `${(samples / result.sample_rate_hz).toPrecision(3)} s` : "–";
  return figure("Recorded", seconds, `${format.count(samples)} samples`);
}

onClick($("#stop"), () => {
  const { id, state, request, progress } = shown.capture;
  if (ended(shown.capture)) return post(`/captures/${id}/replays/${shown.analysis.id}/cancel`);
  const onAir = request.continuous && state === "running" && progress?.stage !== "analysing";
  return post(`/captures/${id}/${onAir ? "stop" : "cancel"}`);
});

$("#analysis").addEventListener("change", (event) => {
  $("#follow").checked = false;
  openCapture(shown.id, Number(event.target.value));
});

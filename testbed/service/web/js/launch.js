// The forms that start a capture, from the radios or from a file.

import { post } from "./api.js";
import { openCapture } from "./capture.js";
import { filterCaptures } from "./captures.js";
import { $, $$, el, fill, onSubmit } from "./dom.js";
import * as format from "./format.js";

const form = $("#launch");
const settings = $$("[name]", form).filter((field) => !["receiver", "continuous"].includes(field.name));

/** A field left empty takes the bench's default, which it shows in grey. */
export function showDefaults({ defaults, receivers, roles }) {
  for (const select of $$(".receivers")) fill(select, receivers.map((name) => el("option", name)));
  for (const field of settings) {
    if (/^(relay_|offset_hz)/.test(field.name)) {
      field.disabled = field.closest("label").hidden = !roles.includes("relay");
    }
    const value = field.name.split(".").reduce((table, key) => table?.[key], defaults);
    if (value == null || field.name === "seed") continue;
    if (field.options) field.options[0].label = `${value} (default)`;
    else field.placeholder = field.name.endsWith("_hz") ? format.hertz(value) : value;
  }
}

function captureRequest() {
  const { receiver, continuous } = form.elements;
  const request = { link: {}, receivers: [receiver.value], continuous: continuous.checked };
  for (const field of settings.filter(({ value, disabled }) => value !== "" && !disabled)) {
    const [key, table] = field.name.split(".").reverse();
    (table ? request[table] : request)[key] = field.type === "number" ? field.valueAsNumber : field.value;
  }
  return request;
}

async function start(path, body) {
  const capture = await post(path, body);
  $("#follow").checked = true;
  openCapture(capture.id);
  await filterCaptures();
}

form.elements.continuous.addEventListener("change", (event) => {
  form.elements.packets.disabled = event.target.checked;
});

onSubmit(form, () => start("/captures", captureRequest()));

onSubmit($("#upload"), () => {
  const body = new FormData();
  for (const [name, value] of new FormData($("#upload"))) {
    if (value instanceof File ? value.name : value) body.append(name, value);
  }
  return start("/uploads", body);
});

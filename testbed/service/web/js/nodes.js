// The nodes and their health.

import { $, badge, el, fill } from "./dom.js";
import * as format from "./format.js";

const OVERDUE_S = 5;
let shownRoles = ["source", "relay", "destination"];

/** Show the bench's `roles`, and the nodes that hold them: null when the service cannot be asked. */
export function showNodes(nodes, roles = shownRoles) {
  shownRoles = roles;
  fill($("#nodes"), roles.map((role) => {
    if (!nodes) return item(role, "unknown", "warn", "The service does not answer.");
    const node = nodes.find((candidate) => candidate.role === role);
    if (!node) return item(role, "offline", "bad", `Start it: testbed agent --role ${role}`);
    const detail = format.facts(
      node.name !== role && node.name,
      node.radio,
      node.simulated && !/simulated|emulated/.test(node.radio) && "simulated",
    );
    return item(role, ...health(node), detail, node.last_error);
  }));
}

function health(node) {
  if (node.silent_for_s > OVERDUE_S) return [`no word for ${format.duration(node.silent_for_s)}`, "bad"];
  if (node.transmitting) return ["transmitting", "busy"];
  return [node.state, node.state === "idle" ? "good" : "busy"];
}

function item(role, state, tone, detail, error) {
  return el(
    `li.${tone}`,
    el("div.row", el("h3", role), badge(state, tone)),
    el("p.muted", detail),
    error && el("p.error", `Last error: ${error}`),
  );
}

// Building the page. Strings only ever become text nodes, so a user's text cannot become markup.

export const $ = (selector, parent = document) => parent.querySelector(selector);
export const $$ = (selector, parent = document) => [...parent.querySelectorAll(selector)];

/** An element from "tag.class.class", then its children. Absent children are skipped. */
export function el(kind, ...children) {
  const [tag, ...classes] = kind.split(".");
  const element = document.createElement(tag);
  if (classes.length) element.classList.add(...classes);
  element.append(...children.flat().filter((child) => child != null && child !== false));
  return element;
}

const TONES = {
  done: "good", running: "busy", queued: "warn", paused: "warn", partial: "warn", failed: "bad",
};

export const badge = (text, tone = TONES[text] ?? "plain") => el(`span.badge.${tone}`, text);

/** Swap in only the children that changed, so that a refresh takes no focus, click or selection. */
export function fill(parent, children) {
  const wanted = children.filter(Boolean);
  wanted.forEach((child, index) => {
    const old = parent.children[index];
    if (!old) parent.append(child);
    else if (!old.isEqualNode(child)) old.replaceWith(child);
  });
  while (parent.children.length > wanted.length) parent.lastElementChild.remove();
}

export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

export const note = (text, tone = "plain") => text && el(`li.${tone}`, text);

export const figure = (name, value, detail) =>
  el("div", el("dt", name), el("dd.value", value), el("dd.muted", detail));

/** In a narrow window a row is laid out as a card, where each cell shows its column's heading. */
export function labelled(row, headings) {
  [...row.cells].forEach((cell, index) => (cell.dataset.label = headings[index].textContent));
  return row;
}

export const table = (headings, rows) =>
  el("table", el("thead", el("tr", headings)), el("tbody", rows.map((row) => labelled(row, headings))));

export function notify(text, tone = "bad") {
  const notice = $("#notice");
  notice.className = tone;
  $("span", notice).textContent = text;
  notice.hidden = false;
}

/** Run `action` on a click. The button waits for it, and a failure is shown. */
export function onClick(button, action) {
  button.addEventListener("click", async () => {
    button.disabled = true;
    try {
      await action();
    } catch (error) {
      notify(error.message);
    } finally {
      button.disabled = false;
    }
  });
  return button;
}

export const link = (text, action, kind = "button.link") => onClick(el(kind, text), action);

/** Run `action(button)` when a form is sent. A failure is shown in the form, which keeps its values. */
export function onSubmit(form, action) {
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    const buttons = $$("button", form);
    $(".error", form).textContent = "";
    for (const button of buttons) button.disabled = true;
    try {
      await action(event.submitter);
    } catch (error) {
      $(".error", form).textContent = error.message;
    } finally {
      for (const button of buttons) button.disabled = false;
    }
  });
}

export function save(url, name = "") {
  Object.assign(el("a"), { href: url, download: name }).click();
}

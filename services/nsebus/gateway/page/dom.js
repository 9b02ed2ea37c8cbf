// Builds the page's elements. Every string becomes a text node, so a feed's text is never read as markup.

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name, value);
    else if (value !== null && value !== undefined && value !== false) node.setAttribute(name, value);
  }
  node.append(...children.flat(Infinity).filter((child) => child || child === 0));
  return node;
}

export const el = (tag, attributes, ...children) => filled(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** What stands in a view's place while it loads, is empty, or was asked for wrongly. */
export const note = (text) => el("p", { class: "note", role: "status" }, text);

/** Replaces the contents only if they differ, so that focus and a selection outlast a refresh. */
export function update(box, ...children) {
  const draft = filled(box.cloneNode(), {}, children);
  if (!draft.isEqualNode(box)) box.replaceChildren(...draft.childNodes);
}

export function link(view, parameters) {
  const given = Object.entries(parameters).filter(([, value]) => value);
  return `#${view}${given.length ? "?" : ""}${new URLSearchParams(given)}`;
}

/** A row of links, one of which is the present view. */
export function choices(label, values, current, linkTo) {
  const one = (value) => el("a", { href: linkTo(value), "aria-current": value === current && "true" }, value);
  return el("nav", { class: "choices", "aria-label": label }, values.map(one));
}

export function symbolForm(view, value, placeholder) {
  const input = el("input", { value, placeholder, maxlength: 100, autocomplete: "off", spellcheck: "false" });
  const submit = (event) => {
    event.preventDefault();
    location.hash = link(view, { symbol: input.value.trim().toUpperCase() });
  };
  return el("form", { class: "controls", submit }, el("label", {}, "Symbol", input), el("button", {}, "Show"));
}

const prices = new Intl.NumberFormat("en-IN", { minimumFractionDigits: 2, maximumFractionDigits: 4 });
const counts = new Intl.NumberFormat("en-IN");

export const price = (text) => (text === null || text === undefined ? "–" : prices.format(text));
export const count = (number) => (number === null || number === undefined ? "–" : counts.format(number));

// The gateway's times are already in IST.
export const clock = (time) => time.slice(11, 16);
export const moment = (time) => `${time.slice(0, 10)} ${time.slice(11, 19)}`;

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

/** Changes only what differs, so that focus, a selection and the place of reading outlast a refresh.
 *
 * An element is kept if its tag and its `data-key` are the same. It keeps its own listeners.
 */
export function update(box, ...children) {
  mend(box, filled(box.cloneNode(), {}, children));
}

const kindOf = (node) => `${node.nodeName}|${node.dataset?.key ?? ""}`;

function mend(node, draft) {
  if (node.isEqualNode(draft)) return;
  if (node.nodeType === Node.TEXT_NODE) return void (node.data = draft.data);
  for (const name of node.getAttributeNames()) if (!draft.hasAttribute(name)) node.removeAttribute(name);
  for (const { name, value } of draft.attributes) if (node.getAttribute(name) !== value) node.setAttribute(name, value);
  const spare = new Map();
  for (const child of node.childNodes) spare.set(kindOf(child), [...(spare.get(kindOf(child)) ?? []), child]);
  const wanted = [...draft.childNodes].map((child) => {
    const kept = spare.get(kindOf(child))?.shift();
    if (kept) mend(kept, child);
    return kept ?? child;
  });
  for (const child of [...spare.values()].flat()) child.remove();
  const focused = document.activeElement;
  wanted.forEach((child, index) => node.childNodes[index] === child || node.insertBefore(child, node.childNodes[index]));
  if (focused !== document.activeElement) focused.focus({ preventScroll: true }); // a move drops the focus
}

/** Each row is a list of cells, the first of which names it. */
export function table(headings, rows) {
  const row = ([name, ...cells]) =>
    el("tr", { "data-key": name?.href }, el("th", { scope: "row" }, name), cells.map((cell) => el("td", {}, cell)));
  const head = el("thead", {}, el("tr", {}, headings.map((heading) => el("th", { scope: "col" }, heading))));
  return el("div", { class: "scrolls" }, el("table", { class: "named" }, head, el("tbody", {}, rows.map(row))));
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
export const percent = (number) => (number === null || number === undefined ? "–" : `${number.toFixed(2)}%`);
export const change = (number) =>
  el("span", { class: number > 0 ? "rise" : number < 0 && "fall" }, number > 0 && "+", percent(number));

// The gateway's times are already in IST.
export const clock = (time) => time.slice(11, 16);
export const moment = (time) => `${time.slice(0, 10)} ${time.slice(11, 19)}`;

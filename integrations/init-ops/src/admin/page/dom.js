// Making and updating elements. Data reaches the page only as text nodes and attribute values.

const SVG_TAGS = new Set(["svg", "g", "rect", "path", "text", "circle", "title"]);
const byId = (id) => document.getElementById(id);

/** Makes an element. Attributes and children that are false, null or undefined are left out. */
function h(tag, attributes, ...children) {
  const isGiven = (value) => value != null && value !== false;
  const element = SVG_TAGS.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (isGiven(value)) element.setAttribute(name, value);
  }
  for (const child of children.flat(Infinity).filter(isGiven)) element.append(child);
  return element;
}

/** Makes the children of `old` like those of `next` in place, which keeps the focus and the scrolling. */
function patch(old, next) {
  const wanted = [...next.childNodes];
  wanted.forEach((node, index) => {
    const present = old.childNodes[index];
    if (!present) old.append(node);
    else if (present.nodeName !== node.nodeName) present.replaceWith(node);
    else if (present.isEqualNode(node)) return;
    else if (node.nodeType === Node.TEXT_NODE) present.data = node.data;
    else {
      for (const name of present.getAttributeNames()) {
        if (!node.hasAttribute(name)) present.removeAttribute(name);
      }
      for (const { name, value } of node.attributes) present.setAttribute(name, value);
      patch(present, node);
    }
  });
  while (old.childNodes.length > wanted.length) old.lastChild.remove();
}

const fill = (element, ...children) => patch(element, h("div", {}, children));

function duration(ms) {
  if (ms < 1000) return `${ms.toFixed(ms < 10 ? 1 : 0)} ms`;
  if (ms < 60e3) return `${(ms / 1000).toFixed(ms < 10e3 ? 1 : 0)} s`;
  if (ms < 2 * 3600e3) return `${Math.round(ms / 60e3)} min`;
  return `${Math.round(ms / 3600e3)} h`;
}

/** A time of the process, told from `now` by the same clock. */
function moment(time, now) {
  const text = time > now ? `in ${duration(time - now)}` : `${duration(now - time)} ago`;
  return h("time", { title: new Date(time).toLocaleString() }, text);
}

const count = (number, noun) => `${number} ${noun}${number === 1 ? "" : "s"}`;
const listed = (words) => new Intl.ListFormat("en-GB").format(words);
const pill = (tone, text) => h("span", { class: `pill ${tone}` }, text);
const note = (...text) => h("p", { class: "note" }, text);
const card = (title, ...body) => h("section", { class: "card" }, h("h2", {}, title), body);
/** A message of the process, in which what stands between backticks is set as code. */
const message = (text) => text.split(/`([^`\n]+)`/).map((part, index) => (index % 2 ? h("code", {}, part) : part));
const placeOf = (name) => `#graph/${encodeURIComponent(name)}`;
const link = (name) => h("a", { class: "name", href: placeOf(name) }, name);
const links = (names) => h("span", { class: "names" }, names.map(link));
const action = (kind, text, name) => h("button", { "data-action": kind, "data-name": name }, text);

function table(headings, rows, ifEmpty) {
  if (rows.length === 0) return note(ifEmpty);
  const head = h("tr", {}, headings.map((text) => h("th", { scope: "col" }, text)));
  const cell = (content, column) => h("td", { "data-heading": headings[column] }, h("div", {}, content));
  const body = rows.map((cells) => h("tr", {}, cells.map(cell)));
  return h("div", { class: "scroll" }, h("table", {}, h("thead", {}, head), h("tbody", {}, body)));
}

const TONES = { active: "good", activating: "busy", stopping: "busy", stopped: "off" };

/** How each component stands: a tone and a word, by name. */
function conditions(data) {
  const all = new Map(data.components.map((it) => [it.name, [TONES[it.status] ?? "off", it.status]]));
  for (const it of data.health?.troubles ?? []) all.set(it.name, [it.is_critical ? "bad" : "busy", "in trouble"]);
  for (const it of data.health?.checks ?? []) if (it.error) all.set(it.name, ["bad", "failing"]);
  return all;
}


// The drawn graph. Its columns follow the layers of the shutdown, so arrows point right, to what is needed.

const BOX = { width: 168, height: 46, gapX: 44, gapY: 14 };
const MOST_ROWS = 16;
/** On a wide screen, a drawing of up to this width shrinks to fit and can still be read. A wider one scrolls. */
const WIDEST_SHRUNK = 1500;
/** With more components than this, only the arrows of the chosen one are drawn, and choosing one focuses on it. */
const CROWD = 60;

/** The chosen component with all that it needs and all that needs it, or only its neighbours if those are many. */
function touchedBy(name, edges) {
  const follow = (from, to) => {
    const next = Map.groupBy(edges, (edge) => edge[from]);
    const found = new Set([name]);
    for (const here of found) next.get(here)?.forEach((edge) => found.add(edge[to]));
    return [...found];
  };
  const all = new Set([...follow("from", "to"), ...follow("to", "from")]);
  if (all.size <= CROWD) return all;
  const own = edges.filter((edge) => edge.from === name || edge.to === name);
  return new Set(own.flatMap((edge) => [edge.from, edge.to]));
}

/** Puts each component near the height of those that need it. A tall layer takes several columns. */
function layOut(components, edges) {
  const places = new Map();
  const needers = Map.groupBy(edges, (edge) => edge.to);
  const layers = [...Map.groupBy(components, (it) => it.layer)].sort(([a], [b]) => a - b);
  const height = ({ name }) => {
    const known = (needers.get(name) ?? []).map((edge) => places.get(edge.from)).filter(Boolean);
    return known.length ? known.reduce((sum, place) => sum + place.y, 0) / known.length : Number.MAX_VALUE;
  };
  let column = 0;
  for (const [, members] of layers) {
    members.sort((a, b) => height(a) - height(b));
    members.forEach(({ name }, index) => {
      const x = (column + Math.floor(index / MOST_ROWS)) * (BOX.width + BOX.gapX);
      places.set(name, { x: x + 4, y: (index % MOST_ROWS) * (BOX.height + BOX.gapY) + 4 });
    });
    column += Math.ceil(members.length / MOST_ROWS);
  }
  return places;
}

function arrow(edge, places, isChosen) {
  const from = places.get(edge.from);
  const to = places.get(edge.to);
  const startY = from.y + BOX.height / 2;
  const endY = to.y + BOX.height / 2;
  const startX = from.x + BOX.width;
  const bend = (x1, y1, x2, y2) => `L${x1} ${y1} C${(x1 + x2) / 2} ${y1} ${(x1 + x2) / 2} ${y2} ${x2} ${y2}`;
  // An arrow that passes a column runs in the lane between two rows, so that no box seems to be its end.
  const lane = endY + ((startY < endY ? -1 : 1) * (BOX.height + BOX.gapY)) / 2;
  const way = to.x - startX === BOX.gapX
    ? bend(startX, startY, to.x - 6, endY)
    : bend(startX, startY, startX + BOX.gapX, lane) + bend(to.x - BOX.gapX, lane, to.x - 6, endY);
  const curve = `M${startX} ${startY} ${way}`;
  return h("g", { class: `edge ${edge.kind} ${isChosen ? "chosen" : ""}` },
    h("path", { d: curve }),
    h("path", { class: "head", d: `M${to.x} ${endY} l-7 -4 v8 z` }));
}

function box(it, { x, y }, [tone, word], isChosen) {
  const letters = [...it.name];
  const short = letters.length > 19 ? `…${letters.slice(-18).join("").replace(/^\w*::/, "")}` : it.name;
  return h("g",
    {
      class: `node ${tone} ${isChosen ? "chosen" : ""}`,
      transform: `translate(${x} ${y})`,
      tabindex: 0,
      role: "link",
      "aria-label": `${it.name}, ${word}`,
      "data-place": isChosen ? "#graph" : placeOf(it.name),
    },
    h("title", {}, it.name),
    h("rect", { width: BOX.width, height: BOX.height, rx: 8 }),
    h("circle", { cx: 14, cy: 16, r: 4 }),
    h("text", { x: 25, y: 20 }, short),
    h("text", { x: 25, y: 36, class: "caption" }, `${it.scope} · ${word}`));
}

function drawing(components, allEdges, states, chosen) {
  if (components.length === 0) return note("No component matches.");
  const names = new Set(components.map((it) => it.name));
  const edges = allEdges.filter((edge) => names.has(edge.from) && names.has(edge.to));
  const places = layOut(components, edges);
  const isOwn = (edge) => edge.from === chosen || edge.to === chosen;
  const drawn = components.length > CROWD ? edges.filter(isOwn) : edges;
  const extent = (axis) => Math.max(...[...places.values()].map((place) => place[axis]));
  const boxes = components.map((it) => box(it, places.get(it.name), states.get(it.name), it.name === chosen));
  const width = extent("x") + BOX.width + 4;
  const height = extent("y") + BOX.height + 16;
  return h("div", { class: "scroll canvas" },
    h("svg", { width, height, viewBox: `0 0 ${width} ${height}`, class: width <= WIDEST_SHRUNK && "shrinks" },
      h("g", {}, drawn.map((edge) => arrow(edge, places, isOwn(edge)))),
      h("g", {}, boxes)));
}

function particulars(data, it, states) {
  const related = (own, other) => {
    const edges = data.edges.filter((edge) => edge[own] === it.name);
    const item = (edge) => h("div", {}, link(edge[other]), edge.kind !== "direct" && ` (${edge.kind})`);
    return edges.length ? edges.map(item) : "Nothing";
  };
  const step = data.start?.steps.find(({ name }) => name === it.name);
  const activity = activities(data).get(it.name);
  const isRenewed = data.changes.building.includes(it.name) && it.status !== "activating";
  const olds = data.changes.held.filter(({ name }) => name === it.name).map((old) => h("div", {},
    h("div", {}, `Generation ${old.generation}, replaced `, moment(old.since, data.time)),
    h("div", {}, "Held by: ", keepers(data, old))));
  const staysStopped = it.status === "stopped" && data.state === "running" && !data.changes.is_under_way;
  const facts = [
    ["State", [pill(...states.get(it.name)), it.reason && message(` ${it.reason}`)]],
    [isRenewed ? "Successor" : "Now", activity],
    ["Old instance", olds.length > 0 && olds],
    ["Scope", it.scope],
    ["Source", h("code", {}, it.source)],
    ["Provides", it.provides.length > 0 && it.provides.map((type) => h("div", {}, h("code", {}, type)))],
    ["Tags", it.tags.join(", ")],
    ["Made in", it.activation_ms != null && duration(it.activation_ms)],
    ["Began", step && it.generation === 1 && `${duration(step.offset_ms)} into the start`],
    ["Stops in", it.layer != null && `layer ${it.layer}`],
    ["Generation", it.generation],
    ["Keys", it.keys],
    ["Needs", related("from", "to")],
    ["Needed by", related("to", "from")],
  ];
  return h("aside", { class: "card" },
    h("h2", { class: "name" }, it.name),
    h("dl", {}, facts.filter(([, value]) => value).map(([term, value]) => [h("dt", {}, term), h("dd", {}, value)])),
    staysStopped && note("A restart brings it back. If it stopped along with something that it needs, restart that."),
    data.has_actions && it.layer != null && action("restart", "Restart…", it.name));
}

function graph(data, { chosen, matches, isFocused }) {
  const states = conditions(data);
  const used = data.components.filter((it) => it.layer != null);
  const subject = data.components.find((it) => it.name === chosen);
  const near = subject && (isFocused || used.length > CROWD) && touchedBy(chosen, data.edges);
  const isMatch = (it) => matches([it.name, ...it.tags, ...it.provides].join(" "));
  const shown = used.filter((it) => (near ? near.has(it.name) : isMatch(it)));
  const leftOut = data.components.filter((it) => it.layer == null && isMatch(it));
  const hint = shown.length > CROWD
    ? "Search, or choose a component to see its arrows."
    : "An arrow points to what is needed. Dashed is lazy, and dotted is only an order.";
  return h("div", { class: subject ? "split" : "" },
    card(`${shown.length} of ${count(used.length, "component")}`,
      drawing(shown, data.edges, states, chosen),
      note(hint, near && [" ", h("a", { href: "#graph" }, "Show all")]),
      leftOut.length > 0 && note("Left out: ", links(leftOut.map((it) => it.name)))),
    subject && particulars(data, subject, states));
}


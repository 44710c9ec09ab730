// Polling, moving between the sections, and the dialog of an action.

const VIEWS = new Map(Object.entries({ overview, graph, timeline, changes, work, configuration }));
const POLL_MS = 1000;
const PATIENCE_MS = 6000;
const API = `${location.origin}${location.pathname.replace(/\/$/, "")}/api/`;
const dialog = document.querySelector("dialog");

let snapshot = null;
let answeredAt = null;
let isLost = false;
let isAsking = false;

/** Gives the JSON of an answer. A refusal is thrown, with its status. */
async function call(path, options) {
  const token = sessionStorage.getItem(API);
  const headers = token ? { authorization: `Bearer ${token}` } : {};
  const response = await fetch(API + path, { headers, ...options });
  if (response.ok) return response.json();
  const body = await response.json().catch(() => ({}));
  throw Object.assign(new Error(body.error ?? `the answer had status ${response.status}`), { status: response.status });
}

function route() {
  const [section, name] = location.hash.slice(1).split("/");
  const view = VIEWS.has(section) ? section : "overview";
  try {
    return { view, chosen: name && decodeURIComponent(name) };
  } catch {
    return { view };
  }
}

function render() {
  const { view, chosen } = route();
  for (const tab of document.querySelectorAll("nav a")) tab.ariaCurrent = tab.hash === `#${view}` ? "page" : null;
  byId("tools").hidden = !snapshot || !["graph", "configuration"].includes(view);
  byId("focusing").hidden = view !== "graph";
  byId("view").classList.toggle("stale", isLost);
  const [tone, word] = isLost ? ["bad", "No answer"] : snapshot ? verdict(snapshot) : ["off", "Locked"];
  fill(byId("state"), pill(tone, word));
  document.title = `${word} · init`;
  const search = byId("search").value.trim().toLowerCase();
  const matches = (text) => text.toLowerCase().includes(search);
  fill(byId("view"), snapshot && VIEWS.get(view)(snapshot, { chosen, matches, isFocused: byId("focus").checked }));
}

function askForToken() {
  snapshot = null;
  byId("refused").hidden = !sessionStorage.getItem(API);
  sessionStorage.removeItem(API);
  byId("login").hidden = false;
  byId("token").focus();
}

/** One request runs at a time, so that a late refusal cannot undo a token that was given after it. */
async function refresh() {
  if (isAsking || document.hidden || !byId("login").hidden) return;
  isAsking = true;
  try {
    snapshot = await call("snapshot", { signal: AbortSignal.timeout(PATIENCE_MS) });
    answeredAt = new Date();
    isLost = false;
  } catch (error) {
    isLost = error.status !== 401;
    if (!isLost) askForToken();
    const cause = error.status ? `The process refuses: ${error.message}.` : "The process does not answer.";
    const age = snapshot ? ` This is how it stood at ${answeredAt.toLocaleTimeString()}.` : "";
    fill(byId("lost"), message(`${cause}${age} The page keeps trying.`));
  }
  isAsking = false;
  byId("lost").hidden = !isLost;
  render();
}

/** For each action: its question, what it says beforehand, and how its result reads. */
const ACTIONS = {
  reload: {
    verb: "Reload",
    question: () => "Reload the configuration?",
    preview: async () => "Whatever holds a value that has changed is restarted. If that fails, nothing changes.",
    result: effects,
  },
  restart: {
    verb: "Restart",
    question: (name) => `Restart ${name}?`,
    preview: async (query) => {
      const { restarts } = await call(`restart${query}`);
      return [h("p", {}, `This makes ${count(restarts.length, "component")} anew:`), links(restarts)];
    },
    result: effects,
  },
  run: {
    verb: "Run",
    question: (name) => `Run ${name} now?`,
    preview: async () => "It runs once more, after any run that is in progress. Its times stay as they are.",
    result: () => "The run has been asked for. Its row under Work shows how it ends.",
  },
};

/** Counts the dialogs, so that a late answer does not show in a newer one. */
let dialogs = 0;

async function ask(kind, name) {
  const { verb, question, preview, result } = ACTIONS[kind];
  const query = name == null ? "" : `?${new URLSearchParams({ name })}`;
  const own = ++dialogs;
  const show = (content, canConfirm) => {
    if (own !== dialogs) return;
    fill(byId("details"), content);
    byId("confirm").hidden = !canConfirm;
    byId("close").textContent = canConfirm ? "Cancel" : "Close";
    byId("close").focus();
  };
  const fail = (error) => show(error.status
    ? [pill("bad", "Failed"), h("pre", {}, message(error.message))]
    : "The process did not answer. A change that it has begun goes on.");
  byId("question").textContent = question(name);
  byId("confirm").textContent = verb;
  byId("confirm").onclick = async () => {
    show("Working. This goes on if you close the dialog.");
    const done = (answer) => show([h("p", {}, pill("good", "Done")), result(answer)]);
    await call(kind + query, { method: "POST" }).then(done, fail);
    refresh();
  };
  dialog.showModal();
  show("…");
  await preview(query).then((content) => show(content, true), fail);
}

function activate(target) {
  const { place, action, name } = target.closest("[data-place], [data-action]")?.dataset ?? {};
  if (place) location.hash = place;
  if (action) ask(action, name);
}

document.addEventListener("click", (event) => activate(event.target));
document.addEventListener("keydown", (event) => {
  if (event.key === "Enter" && event.target.matches("[data-place]")) activate(event.target);
  if (event.key === "/" && !event.target.matches("input") && !byId("tools").hidden) {
    event.preventDefault();
    byId("search").focus();
  }
});
addEventListener("hashchange", () => {
  dialog.close();
  render();
  // The boxes may have moved, so the keyboard goes on from the chosen one.
  document.querySelector(".node.chosen")?.focus();
});
byId("search").addEventListener("input", () => {
  if (route().chosen) history.replaceState(null, "", "#graph");
  render();
});
byId("focus").addEventListener("change", render);
byId("close").addEventListener("click", () => dialog.close());
byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem(API, byId("token").value.trim());
  event.target.reset();
  event.target.hidden = true;
  refresh();
});
setInterval(refresh, POLL_MS);
refresh();

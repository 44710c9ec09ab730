// The sections of the page. Each makes elements of a snapshot.

const withStatus = (data, status) => data.components.filter((it) => it.status === status).map((it) => it.name);
const failingChecks = (data) => (data.health?.checks ?? []).filter((it) => it.error);

/** A change that lasts longer than this takes the green out of the verdict. */
const LONG_MS = 60e3;

/** What changes have left unfinished, each as a sentence with its age. */
function waits({ changes, time }) {
  const all = [];
  const add = (subject, since) => {
    const age = Math.max(time - since, 0);
    all.push({ age, sentence: `${subject} for ${duration(age)}.` });
  };
  if (changes.is_under_way) add(`A ${changes.kind} has been under way`, changes.began);
  if (changes.held.length > 0) add("Old instances have been held", changes.held[0].since);
  return all;
}

/** Whether it is well, as a tone, a word and some sentences. */
function verdict(data) {
  if (data.state === "built") return ["busy", "Not started", "The registry is built, and nobody has started it."];
  if (data.state === "starting") return ["busy", "Starting", "It is not ready until the start has finished."];
  if (data.state !== "running") return ["busy", "Stopping", "It has been asked to shut down, and is not ready."];
  const [tone, word, sentence] = readiness(data);
  const unfinished = waits(data);
  const sentences = unfinished.map((it) => it.sentence);
  if (tone !== "good" || unfinished.length === 0) return [tone, word, [sentence, ...sentences].join(" ")];
  const text = ["Every health check passes.", ...sentences].join(" ");
  return unfinished.some((it) => it.age > LONG_MS) ? ["busy", "Ready, with a slow change", text] : [tone, word, text];
}

/** The verdict on a running registry, as far as its health goes. */
function readiness(data) {
  if (!data.health) return ["bad", "Not ready", "A health check has not answered for two seconds."];
  const { troubles } = data.health;
  if (!data.is_ready) {
    const say = (causes, one, many) => {
      const names = new Set(causes.map((it) => it.name));
      return names.size > 0 && (names.size === 1 ? one : many)(listed(names));
    };
    const sentences = [
      say(failingChecks(data), (name) => `The health check of ${name} fails.`, (names) => `The health checks of ${names} fail.`),
      say(troubles.filter((it) => it.is_critical),
        (name) => `The critical component ${name} is in trouble.`, (names) => `The critical components ${names} are in trouble.`),
    ];
    return ["bad", "Not ready", sentences.filter(Boolean).join(" ")];
  }
  if (troubles.length) return ["busy", "Ready, with troubles", `It takes work in spite of ${count(troubles.length, "trouble")}.`];
  return ["good", "Ready", "Every health check passes, and nothing is in trouble."];
}

/** What is happening to each component that is being made or stopped, in words, by name. */
function activities(data) {
  const { building, stopping } = data.changes;
  const unfinished = new Set([...withStatus(data, "activating"), ...building]);
  const blocked = data.edges.filter((edge) => edge.kind !== "lazy" && unfinished.has(edge.to));
  const blockers = Map.groupBy(blocked, (edge) => edge.from);
  const all = new Map();
  for (const name of [...stopping, ...withStatus(data, "stopping")]) all.set(name, "Being stopped");
  for (const name of unfinished) if (!blockers.has(name)) all.set(name, "Being made");
  for (const name of unfinished) {
    const ahead = new Set(blockers.get(name)?.map((edge) => edge.to));
    if (ahead.size > 0) all.set(name, `Queued behind ${listed(ahead)}`);
  }
  return all;
}

/** A table of what is being made or stopped now. Components to which the same is happening share a row. */
function underWay(data, ifEmpty) {
  const groups = [...Map.groupBy(activities(data), ([, what]) => what)];
  const rows = groups.map(([what, members]) => [links(members.map(([name]) => name)), what]);
  return table(["Components", "State"], rows, ifEmpty);
}

/** Accounts for the components that are not active, so that they do not look like a fault. */
function census(data) {
  const onDemand = data.components.filter((it) => it.status === "idle" && it.scope !== "eager").length;
  const stopped = withStatus(data, "stopped").length;
  return [onDemand > 0 && `, plus ${onDemand} on demand`, stopped > 0 && `, and ${stopped} stopped`];
}

function overview(data) {
  const [tone, word, sentence] = verdict(data);
  const wrong = [...failingChecks(data).map((it) => ({ ...it, is_critical: true })), ...(data.health?.troubles ?? [])];
  const trouble = (it) => h("div", { class: "trouble" },
    it.kind === "Reload" ? h("a", { class: "name", href: "#changes" }, it.name) : link(it.name), " ",
    it.is_critical ? pill("bad", "makes it unready") : pill("busy", "still ready"),
    it.keys > 0 && ` for ${count(it.keys, "key")}`,
    h("pre", {}, message(it.error)));
  const tile = (place, value, label) => h("a", { class: "card tile", href: place }, h("b", {}, value), label);
  const used = data.components.filter((it) => it.layer != null);
  const checks = (data.health?.checks ?? []).map((it) =>
    [link(it.name), it.error ? pill("bad", "failing") : pill("good", "passing"), duration(it.duration_ms)]);
  const held = [...new Set(data.changes.held.map((it) => it.name))];
  return [
    h("section", { class: `card verdict ${tone}` }, h("h2", {}, word), h("p", {}, sentence)),
    wrong.length > 0 && card("What is wrong", wrong.map(trouble)),
    activities(data).size > 0 && card("Under way", underWay(data)),
    held.length > 0 && card("Old instances that are still held",
      links(held), note(h("a", { href: "#changes" }, "See what holds them"))),
    h("div", { class: "tiles" },
      tile("#graph", `${withStatus(data, "active").length} active`, ["components", census(data)]),
      tile("#timeline", data.start ? duration(data.start.duration_ms) : "…", "to start"),
      tile("#changes", `Generation ${data.generation}`, count(data.changes.recent.length, "recent change")),
      tile("#work", data.components.reduce((sum, it) => sum + (it.jobs?.in_progress_ms.length ?? 0), 0), "jobs in progress")),
    checks.length > 0 && card("Health checks", table(["Component", "Result", "Took"], checks)),
    used.length <= CROWD && card("Components", drawing(used, data.edges, conditions(data))),
  ];
}

function startChart({ steps, critical_path, duration_ms }) {
  const critical = new Set(critical_path);
  const share = (ms) => (100 * ms) / (duration_ms || 1);
  const row = (it) => {
    const width = Math.max(share(it.duration_ms), 0.6);
    const x = Math.min(share(it.offset_ms), 100 - width);
    const isCritical = critical.has(it.name);
    return [
      link(it.name),
      h("svg", { height: 14, role: "img", "aria-label": isCritical ? "on the critical path" : "off the critical path" },
        h("rect", { class: isCritical ? "critical" : "", x: `${x}%`, width: `${width}%`, height: 14, rx: 3 })),
      h("span", {}, duration(it.duration_ms)),
    ];
  };
  const [slowest] = steps.filter((it) => critical.has(it.name)).sort((a, b) => b.duration_ms - a.duration_ms);
  return [
    note("The coloured bars are the critical path: only speeding those up makes the start faster.",
      slowest && [" The slowest of them is ", link(slowest.name), "."]),
    h("div", { class: "chart" }, steps.map(row)),
  ];
}

function timeline(data) {
  const used = data.components.filter((it) => it.layer != null);
  const layers = [...Map.groupBy(used, (it) => it.layer)].sort(([a], [b]) => a - b);
  const progress = (members) => {
    if (members.some((it) => it.status === "stopping")) return pill("busy", "stopping");
    return members.every((it) => it.status === "stopped") ? pill("off", "stopped") : "";
  };
  const rows = layers.map(([layer, members]) => [layer, links(members.map((it) => it.name)), progress(members)]);
  return [
    data.start
      ? card(`The start took ${duration(data.start.duration_ms)}`, startChart(data.start))
      : card("The start has not finished", underWay(data, "Nothing is being made.")),
    card("The order of the shutdown",
      note("Layer 0 stops first. The components of one layer stop at the same time."),
      table(["Layer", "Components", ""], rows, "There are no components.")),
  ];
}

function work(data) {
  const job = ({ name, jobs }) => [
    link(name),
    jobs.in_progress_ms.length ? `${jobs.in_progress_ms.length}, for up to ${duration(jobs.in_progress_ms[0])}` : 0,
    jobs.succeeded,
    [jobs.failed, jobs.dropped > 0 && `, and ${jobs.dropped} dropped`],
    jobs.last ? [pill(jobs.last.outcome === "succeeded" ? "good" : "bad", jobs.last.outcome), " ", moment(jobs.last.began, data.time)] : "",
    jobs.next_run ? [moment(jobs.next_run, data.time), data.has_actions && action("run", "Run now…", name)] : "",
  ];
  const leases = data.components.flatMap(({ name, leases }) =>
    leases.map((it) => [link(name), it.name, pill(it.is_held ? "good" : "off", it.state)]));
  const keyed = data.components.filter((it) => it.scope === "keyed").map((it) => [link(it.name), it.keys]);
  return [
    card("Consumers and schedules",
      table(["Component", "In progress", "Succeeded", "Failed", "Last", "Next"],
        data.components.filter((it) => it.jobs).map(job), "No consumer or schedule is running.")),
    card("Leases", table(["Component", "Lease", "State"], leases, "Nothing runs on one replica only.")),
    card("Keyed components", table(["Component", "Keys with an instance"], keyed, "No component is keyed.")),
  ];
}

function configuration(data, { matches }) {
  const keys = (data.configuration ?? []).filter((it) => matches(`${it.key} ${it.source}`));
  return card("Keys, each with the source that won",
    note("Values are never shown."),
    table(["Key", "Source"], keys.map((it) => [h("code", {}, it.key), it.source]),
      data.configuration ? "No key matches." : "There is no configuration to read."));
}


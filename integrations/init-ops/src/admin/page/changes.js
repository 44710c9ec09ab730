// The section on changes, and what the other sections say of them.

/** What a change did, or why it failed. */
function effects(change) {
  if (change.error) return h("pre", {}, message(change.error));
  const lists = [["Restarted", change.restarted], ["Started", change.started], ["Stopped", change.stopped]];
  const lines = lists.filter(([, names]) => names.length).map(([verb, names]) => h("div", {}, `${verb} `, links(names)));
  return lines.length ? lines : "No instance had to change.";
}

/** What keeps an old instance from going. */
function keepers(data, old) {
  if (!old.is_needed) return "Only its own task or disposer, which has not ended";
  if (old.users === 0) {
    const held = new Set(data.changes.held.map((it) => it.name));
    const edges = data.edges.filter((edge) => edge.to === old.name && edge.kind !== "lazy" && held.has(edge.from));
    const holders = [...new Set(edges.map((edge) => edge.from))];
    return ["Only an old instance that needs it", holders.length > 0 && [": ", links(holders)]];
  }
  const scopes = old.users - old.scheduled_runs - old.health_checks;
  const kinds = [
    scopes > 0 && (scopes === 1 ? "1 open request or job" : `${scopes} open requests or jobs`),
    old.scheduled_runs > 0 && count(old.scheduled_runs, "scheduled run"),
    old.health_checks > 0 && count(old.health_checks, "health check"),
  ];
  return [listed(kinds.filter(Boolean)), old.looked_up.length > 0 && [", which looked up ", links(old.looked_up)]];
}

function deadline(data, old) {
  if (old.deadline == null) return "There is none";
  return [old.deadline > data.time ? "Ends the wait " : "Passed ", moment(old.deadline, data.time)];
}

/** Whether an old password is still in use. Only a reload that has succeeded and finished puts one out of use. */
function revocation(data) {
  const { is_under_way, is_settled, recent } = data.changes;
  const [last] = recent;
  const warning = (reason) => h("p", {}, h("b", {}, "Do not revoke an old password yet. "), reason);
  if (is_under_way) return warning("The change has not taken effect, so the service still runs on what it had before.");
  const hasFailed = data.health
    ? data.health.troubles.some((it) => it.kind === "Reload")
    : recent.find((it) => it.kind === "reload")?.error;
  if (hasFailed) return warning("The last reload failed, so the service still runs on the configuration that it had before.");
  if (!is_settled) return warning("A change has not finished, so what it replaces may still be in use.");
  return data.state === "running" && last?.kind === "reload" && !last.error && h("p", {},
    "The reload of ", moment(last.ended, data.time), " has finished, and all that it replaced is gone. ",
    "If it brought a new password, the old one can be revoked as far as this process is concerned.");
}

function changes(data) {
  const { held, recent, is_under_way, kind, began } = data.changes;
  const row = (it) => [link(it.name), it.generation, keepers(data, it), moment(it.since, data.time), deadline(data, it)];
  const result = (it) => (it.error ? pill("bad", "failed") : pill("good", `generation ${it.generation}`));
  return [
    data.has_actions && h("p", {}, action("reload", "Reload the configuration…")),
    is_under_way && card(`A ${kind} has been under way for ${duration(Math.max(data.time - began, 0))}`,
      underWay(data, "It is reading its sources and planning, or disposing of what it has made in vain.")),
    card("Old instances that are still held",
      table(["Component", "Generation", "Held by", "Replaced", "Retire timeout"], held.map(row), "None."),
      held.length > 0 && note("Whoever has used one old instance keeps all that the same change replaced. ",
        "At the retire timeout, the work and the tasks that are left are cut off. A disposer has the dispose timeout."),
      revocation(data)),
    card("Recent changes",
      note("The start is generation 1, and each reload, restart or stop that changes anything begins the next. ",
        "An instance has the number of the generation that made it."),
      table(["When", "Kind", "Result", "Effect"],
        recent.map((it) => [moment(it.ended, data.time), it.kind, result(it), effects(it)]),
        "Nothing has changed since the start.")),
  ];
}

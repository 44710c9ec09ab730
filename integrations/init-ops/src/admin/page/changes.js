// The section on changes, and what the other sections say of them.

/** What a change did, or why it failed. */
function effects(change) {
  if (change.error) return h("pre", {}, change.error);
  const lists = [["Restarted", change.restarted], ["Started", change.started], ["Stopped", change.stopped]];
  const lines = lists.filter(([, names]) => names.length).map(([verb, names]) => h("div", {}, `${verb} `, links(names)));
  return lines.length ? lines : "No instance had to change.";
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
  const { held, recent, is_under_way } = data.changes;
  const users = (it) => (it.users ? count(it.users, "user") : "None: its tasks, its holders or its disposal remain");
  const result = (it) => (it.error ? pill("bad", "failed") : pill("good", `generation ${it.generation}`));
  return [
    data.has_actions && h("p", {}, action("reload", "Reload the configuration…")),
    is_under_way && card("A change is under way", table(["What", "Components"], underWay(data), "It is reading its sources.")),
    card("Old instances that are still held",
      table(["Component", "Generation", "Held by", "Replaced"],
        held.map((it) => [link(it.name), it.generation, users(it), moment(it.since, data.time)]),
        "None."),
      revocation(data)),
    card("Recent changes",
      table(["When", "Kind", "Result", "Effect"],
        recent.map((it) => [moment(it.ended, data.time), it.kind, result(it), effects(it)]),
        "Nothing has changed since the start.")),
  ];
}

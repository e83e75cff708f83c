// The selected job's settings, and how its file was read.

function plain(value) {
  if (Array.isArray(value)) return value.map(plain).join(", ");
  if (typeof value === "object" && value !== null)
    return entries(value)
      .map(([name, part]) => `${name}: ${plain(part)}`)
      .join(", ");
  if (typeof value === "number") return Number.isInteger(value) ? String(value) : decimal(value);
  return String(value).replaceAll("\t", "tab");
}

const entries = (object) => Object.entries(object ?? {}).filter(([, value]) => value !== null);

const isCarriedOver = (job) => job.settings.warm_start || job.changes?.retuned === false;

function showSettings(job) {
  const chooser = isCarriedOver(job) ? "an earlier job" : "the solver";
  const value = { title: "Value", cell: (entry) => verbatim(plain(entry[1])) };
  const source = {
    title: "Set by",
    cell: ([name]) => ((job.settings[name] ?? null) === null ? chooser : "you"),
  };
  const settings = entries({ ...job.settings, ...job.result?.settings });
  const columns = [{ title: "Setting", cell: ([name]) => name }, value, source];
  show($("settings"), settings.length ? table(columns, settings) : hint("All are left to the solver."));
  const reading = entries(job.data.reading);
  $("reading-card").hidden = !reading.length;
  show(
    $("reading"),
    table([{ title: "Property", cell: ([name]) => name.replaceAll("_", " ") }, value], reading),
  );
}

// The form that submits a job.

const LONGEST_LABEL = 200;

function submission({ ratings, items, holdout, label, promote, changes, settings }) {
  if (changes.checked && !promote.value)
    throw new Error("Enter the name of the model that the changes are to.");
  if (!ratings.files.length && !(changes.checked && items.files.length))
    throw new Error("Choose a ratings file.");
  const form = new FormData();
  const file = ratings.files[0] ?? items.files[0];
  form.append("name", label.value || [...file.name].slice(0, LONGEST_LABEL).join(""));
  if (settings.value.trim()) form.append("settings", settings.value);
  if (promote.value) form.append("promote", promote.value);
  if (changes.checked) form.append("base", promote.value);
  for (const field of [ratings, items, holdout])
    if (field.files.length) form.append(field.name, field.files[0]);
  return form;
}

onSubmit($("upload"), async (fields) => {
  const bar = $("upload").querySelector("progress");
  // Once all is sent the service still has to read it, for which there is no measure.
  const onProgress = (share) => (share < 1 ? (bar.value = share) : bar.removeAttribute("value"));
  bar.value = 0;
  bar.hidden = false;
  try {
    const job = await call("POST", "jobs", { form: submission(fields), onProgress });
    $("upload").reset();
    cursors.length = 0;
    location.hash = jobLink(job.id);
  } finally {
    bar.hidden = true;
  }
});

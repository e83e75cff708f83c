// The key, the list of jobs, and the polling that keeps the page current.

const JOBS_PER_PAGE = 8;
const POLL_MILLISECONDS = { busy: 500, idle: 3000 };
const FIRST_STEP = "Upload a ratings file, or post one to /jobs, and its fit appears here.";

/** The cursors that led to the page of jobs on show, and the one that leads on. */
const cursors = [];
let nextCursor = null;
let refreshing = Promise.resolve();
let timer;

function jobEntry(job) {
  const attributes = { class: "entry", href: jobLink(job.id), "aria-current": job.id === selected?.id };
  const state = isRefused(job) ? badge("failed", "not promoted") : badge(job.status);
  const detail = element(
    "span",
    { class: "hint" },
    `${count(job.data.ratings)} ratings · ${moment(job.created_at)}`,
  );
  return element("li", {}, element("a", attributes, element("strong", {}, jobTitle(job)), state, detail));
}

function showJobs({ jobs, next }) {
  show($("jobs"), ...(jobs.length ? jobs.map(jobEntry) : [element("li", { class: "hint" }, "None yet.")]));
  nextCursor = next;
  $("older-jobs").hidden = !next;
  $("newer-jobs").hidden = !cursors.length;
}

/** Bring everything up to date, and tell whether a job on show is still under way. */
async function update() {
  if ($("app").hidden) await enter();
  const query = { limit: JOBS_PER_PAGE, ...(cursors.length && { cursor: cursors.at(-1) }) };
  const [page, { models }] = await Promise.all([call("GET", "jobs", { query }), call("GET", "models")]);
  const wanted = new URLSearchParams(location.hash.slice(1));
  const model = models.find(({ name }) => name === wanted.get("model"));
  const id = model?.job || wanted.get("job") || selected?.id || page.jobs[0]?.id;
  if (wanted.has("model") && !model) selected = null;
  else if (id) selectJob(id, model?.name);
  const emptiness = wanted.has("model") ? `No model is named “${wanted.get("model")}”.` : FIRST_STEP;
  showJobs(page);
  showNames(models);
  await Promise.all([refreshName(model), selected ? refreshJob() : showNoJob(emptiness)]);
  return [...page.jobs, selected?.job].some((job) => job && isActive(job));
}

/** Updates run one after another, so an older reply never overwrites a newer one. */
function refresh() {
  refreshing = refreshing.then(async () => {
    clearTimeout(timer);
    let busy = false;
    try {
      busy = await update();
      show($("connection"));
    } catch (error) {
      if (error.status === 401) return askForKey();
      show($("connection"), `${error.message} Trying again…`);
    }
    if (!document.hidden) timer = setTimeout(refresh, POLL_MILLISECONDS[busy ? "busy" : "idle"]);
  });
  return refreshing;
}

async function enter() {
  const access = await call("GET", "access");
  document.body.classList.toggle("read-only", !access.can_write);
  $("read-only").hidden = access.can_write;
  $("sign-out").hidden = !sessionStorage.getItem(KEY_SLOT);
  $("sign-in").hidden = true;
  $("app").hidden = false;
}

function askForKey() {
  if (sessionStorage.getItem(KEY_SLOT)) show(alertOf($("sign-in")), "The service did not accept that key.");
  sessionStorage.removeItem(KEY_SLOT);
  $("app").hidden = $("sign-out").hidden = $("read-only").hidden = true;
  show($("connection"));
  $("sign-in").hidden = false;
  $("sign-in").elements.key.focus();
}

onSubmit($("sign-in"), async ({ key }) => {
  const text = key.value.trim();
  // A browser throws on sending anything else in a header.
  if (!/^[ -~]+$/.test(text)) throw new Error("A key holds only ASCII letters, digits and punctuation.");
  sessionStorage.setItem(KEY_SLOT, text);
  key.value = "";
  await refresh();
});

$("sign-out").addEventListener("click", () => {
  sessionStorage.removeItem(KEY_SLOT);
  location.reload();
});

$("older-jobs").addEventListener("click", () => {
  if (cursors.at(-1) !== nextCursor) cursors.push(nextCursor);
  refresh();
});

$("newer-jobs").addEventListener("click", () => {
  cursors.pop();
  refresh();
});

// On a phone the job stands below the lists, and moving the focus scrolls to it.
addEventListener("hashchange", () =>
  refresh().then(() => $(selected?.name ? "name-title" : "job-title").focus()),
);
document.addEventListener("visibilitychange", () => document.hidden || refresh());
refresh();

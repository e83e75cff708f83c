// Building elements and formatting values. Strings only ever become text nodes, never markup.

const $ = (id) => document.getElementById(id);

/** So that a child can be written `condition && node`. */
const isContent = (child) => child instanceof Node || (typeof child === "string" && child !== "");

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children.filter(isContent));
  return node;
}

const element = (tag, attributes = {}, ...children) =>
  fill(document.createElement(tag), attributes, children);
const hint = (...children) => element("p", { class: "hint" }, ...children);
const badge = (kind, text = kind) => element("span", { class: `badge ${kind}` }, text);
const notice = (kind, ...children) => element("div", { class: `notice ${kind}` }, ...children);
const bullets = (texts) =>
  element("ul", { class: "bullets" }, ...texts.map((text) => element("li", {}, text)));
const shape = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** A caller's id or name, isolated so that right-to-left text cannot reorder its surroundings. */
const verbatim = (text, tip = text) => element("bdi", { title: tip }, text);

/** An item by its title if it has one. The forms take its id, so the tooltip gives that too. */
const itemName = (id, title) => (title ? verbatim(title, `${title} (id ${id})`) : verbatim(id));

/** Pressing either asks the model about that user or item. */
const userLink = (id) => element("button", { type: "button", class: "link", "data-user": id }, verbatim(id));
const itemLink = (id, title) =>
  element("button", { type: "button", class: "link", "data-item": id }, itemName(id, title));

/** Replace the children only if they differ, so that polling takes neither focus nor a selection away. */
function show(parent, ...children) {
  const nodes = children.filter(isContent).map((child) => (child instanceof Node ? child : new Text(child)));
  const current = parent.childNodes;
  if (nodes.length !== current.length || nodes.some((node, index) => !node.isEqualNode(current[index]))) {
    parent.replaceChildren(...nodes);
  }
}

/** Columns are {title, cell: row => content, numeric, wide}. */
function table(columns, rows) {
  const align = (column) => (column.numeric ? { class: column.wide ? "numeric wide" : "numeric" } : {});
  const heading = (column) => element("th", { scope: "col", ...align(column) }, column.title);
  const line = (row) =>
    element("tr", {}, ...columns.map((column) => element("td", align(column), column.cell(row))));
  const head = element("thead", {}, element("tr", {}, ...columns.map(heading)));
  return element("table", {}, head, element("tbody", {}, ...rows.map(line)));
}

const USER_COLUMN = { title: "User", cell: (row) => userLink(row.user) };
const ITEM_COLUMN = { title: "Item", cell: (row) => itemLink(row.item, row.title) };
const numberColumn = (title, field, format = decimal) => ({
  title,
  cell: (row) => (Number.isFinite(row[field]) ? format(row[field]) : "–"),
  numeric: true,
});

/** Terms and values for a list of figures, from [title, text] pairs. One with no text is left out. */
const figures = (pairs) =>
  pairs
    .filter(([, text]) => text)
    .map(([title, text]) => element("div", {}, element("dt", {}, title), element("dd", {}, text)));

const count = (value) => value.toLocaleString("en");
const counted = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;
const fixed = (digits) => (value) => value.toFixed(digits);

function decimal(value, digits = 4) {
  const size = Math.abs(value);
  if (size !== 0 && (size < 1e-4 || size >= 1e9)) return value.toExponential(2);
  return value.toLocaleString(
    "en",
    size >= 1000 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: digits },
  );
}

/** Two decimals on the usual rating scales, so that a column lines up, and three digits on any other. */
const rounded = (value) =>
  Math.abs(value) >= 0.1 && Math.abs(value) < 100 ? value.toFixed(2) : decimal(value, 3);
const duration = (seconds) =>
  seconds < 120 ? `${seconds.toFixed(seconds < 10 ? 2 : 0)} s` : `${Math.round(seconds / 60)} min`;
const moment = (time) =>
  new Date(time).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "short" });
const day = (time) => new Date(time).toLocaleDateString(undefined, { dateStyle: "medium" });

const alertOf = (node) => node.closest(".card").querySelector(":scope > [role=alert]");

/** Run what a control asked for, once at a time, and report a failure in the control's own card. */
async function attempt(control, action) {
  if (control.ariaBusy === "true") return;
  const alert = alertOf(control);
  show(alert);
  control.ariaBusy = "true";
  try {
    await action();
  } catch (error) {
    show(alert, error.message);
  } finally {
    control.ariaBusy = null;
  }
}

/** Handle a form in script; the action gets the fields and the button that was pressed. */
function onSubmit(form, action) {
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    attempt(event.submitter, () => action(form.elements, event.submitter));
  });
}

/** Handle clicks on the buttons at or under a node, present and future. */
function onClick(parent, action) {
  parent.addEventListener("click", ({ target }) => {
    const button = target.closest("button:not(.link)");
    if (button) attempt(button, () => action(button));
  });
}

// Starts Swagger UI, after asking for a key if the service wants one.
// Addresses are relative to the page, so it also works under a proxy's path prefix.

const KEY_SLOT = "rmfnl-key"; // The dashboard's too, so one key serves both.
const form = document.getElementById("sign-in");
const failure = document.getElementById("failure");

function fail(message) {
  failure.textContent = message;
  failure.hidden = false;
}

async function start(key) {
  const reply = await fetch("openapi.json", { headers: key ? { Authorization: `Bearer ${key}` } : {} });
  form.hidden = reply.status !== 401;
  failure.hidden = true;
  if (reply.ok) {
    if (key) sessionStorage.setItem(KEY_SLOT, key);
    show(await reply.json(), key);
  } else if (reply.status !== 401) {
    fail(`The service answered with status ${reply.status}.`);
  } else if (key) {
    fail("The service does not know that key.");
  }
}

function show(description, key) {
  const url = new URL(".", location.href).href.replace(/\/$/, "");
  const page = SwaggerUIBundle({
    dom_id: "#reference",
    spec: { ...description, servers: [{ url }] },
    deepLinking: true,
    validatorUrl: null,
    showMutatedRequest: false,
    // Shows the origin guard that this is the service's own page, where a proxy hides its port.
    requestInterceptor: (request) => {
      request.headers["X-Requested-With"] = "rmfnl";
      return request;
    },
    onComplete: () => key && page.preauthorizeApiKey("key", key),
  });
}

const unreachable = () => fail("The service cannot be reached.");
form.addEventListener("submit", (event) => {
  event.preventDefault();
  start(document.getElementById("key").value.trim()).catch(unreachable);
});
start(sessionStorage.getItem(KEY_SLOT)).catch(unreachable);

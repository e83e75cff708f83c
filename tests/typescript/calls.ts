// The calls of the manual, through openapi-fetch. This is compiled, and never run.
// A line under @ts-expect-error must be refused, which shows that the types are not `any`.

import createClient from "openapi-fetch";
import type { paths } from "./rmfnl.js";

const api = createClient<paths>({ baseUrl: "http://127.0.0.1:8000", headers: { Authorization: "Bearer KEY" } });
const path = { name: "shop" };

function must<Data>(reply: { data?: Data; error?: { detail: string } }): Data {
  if (reply.data === undefined) throw new Error(reply.error?.detail);
  return reply.data;
}

// Submitting

await api.POST("/jobs", { body: { ratings: [["ann", "dune", 5]] } });
await api.POST("/jobs", { body: { ratings: [["ann", "dune"]] } });
await api.POST("/jobs", { body: { ratings: { user: ["ann"], item: ["dune"], rating: [5] } } });
await api.POST("/jobs", { body: { ratings: [{ user: "ann", item: "dune", rating: 5, time: 1767225600 }] } });
await api.POST("/jobs", { params: { query: { rank: 20, clip: "1,5" } }, body: "ann,dune,5" });
await api.POST("/jobs", {
  params: { header: { "Idempotency-Key": "erase-bob" } },
  body: { remove: { users: ["bob"], pairs: [["ann", 7]] }, settings: { base: "shop", promote: "shop" } },
});
const { id } = must(
  await api.POST("/jobs", {
    body: {
      ratings: [["ann", "dune", 5], ["ann", "emma", 2, "2026-03-01"], [17, "dune", 3.5]],
      holdout: [[17, "emma", 2], ["bob", "dune"]],
      items: [{ item: "dune", title: "Dune", tags: ["sci-fi"] }, { item: "emma" }],
      settings: { rank: 2, clip: [1, 5], campaigns: "report", trusted_users: ["ann", 17] },
      name: "nightly",
    },
  }),
);
// @ts-expect-error A rank is a number.
await api.POST("/jobs", { body: { ratings: [["ann", "dune", 5]], settings: { rank: "two" } } });

// Following a job

const job = must(await api.GET("/jobs/{id}", { params: { path: { id }, query: { wait: 30 } } }));
const rank: number | null | undefined = job.result?.settings.rank;
const rmse: number | null | undefined = job.result?.quality?.baselines.biases_rmse;
const format: string | undefined = job.data.reading?.format;
const column: string | number | undefined = job.data.reading?.columns?.rating;
const reasons: string[] | undefined = job.promotion?.reasons;
// @ts-expect-error A reading has no such field.
job.data.reading?.colour;
await api.POST("/jobs", { body: { ratings: [["ann", "dune", 5]], settings: job.result?.settings } });
await api.GET("/jobs", { params: { query: { status: "running", limit: 5 } } });
await api.GET("/jobs/{id}/trace", { params: { path: { id } } });
await api.POST("/jobs/{id}/cancel", { params: { path: { id } } });
await api.DELETE("/jobs/{id}", { params: { path: { id } } });

// Names

await api.PUT("/models/{name}", { params: { path }, body: { job: id } });
await api.PUT("/models/{name}/hidden", { params: { path }, body: { items: ["emma", 7] } });
await api.GET("/models/{name}/history", { params: { path } });
await api.DELETE("/models/{name}/history", { params: { path } });

// Asking a model

const one = must(await api.GET("/models/{name}/predict", { params: { path, query: { user: "ann", item: "dune" } } }));
const deviation: number | null = one.deviation;
await api.POST("/models/{name}/predict", { params: { path }, body: { pairs: [["ann", "dune"], [17, 7]] } });

const list = must(
  await api.GET("/models/{name}/recommend", {
    params: { path, query: { user: "ann", by: "relevance", explain: true, tag: ["sci-fi"], exclude: ["emma"] } },
  }),
);
const shown: string[] = list.items.map((each) => each.title ?? each.item);
await api.POST("/models/{name}/recommend", { params: { path }, body: { user: "ann" } });
await api.POST("/models/{name}/recommend", { params: { path }, body: { ratings: [["dune", 5]], by: "relevance" } });
// @ts-expect-error There is no such order.
await api.POST("/models/{name}/recommend", { params: { path }, body: { by: "luck" } });

await api.GET("/models/{name}/similar", { params: { path, query: { item: "dune", by: "relevance" } } });
await api.GET("/models/{name}/similar", { params: { path, query: { user: "ann" } } });
await api.GET("/models/{name}/audience", { params: { path, query: { item: "dune", n: 5 } } });
await api.GET("/models/{name}/recommendations", { params: { path, query: { format: "csv" } }, parseAs: "text" });
await api.GET("/models/{name}/outliers", { params: { path, query: { by: "user" } } });
await api.GET("/models/{name}/suspects", { params: { path, query: { n: 20 } } });
await api.GET("/models/{name}/factors", { params: { path, query: { format: "npz" } }, parseAs: "blob" });
const { campaigns } = must(await api.GET("/models/{name}/campaigns", { params: { path } }));
const directions: ("push" | "sink")[] = campaigns.map((campaign) => campaign.direction);

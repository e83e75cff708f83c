// The ratings that the selected model trusted least, and the downloads.

const ROWS_SHOWN = 50;
const ROWS_DOWNLOADED = 1000;

const GROUP_COLUMNS = [
  numberColumn("Ratings", "ratings", count),
  numberColumn("Distrusted", "distrusted", count),
  numberColumn("Score", "score", fixed(2)),
];
const GROUP_HINT = "Score is the share of weight lost, allowing for how few ratings there are.";
const REPORTS = {
  rating: {
    columns: [
      USER_COLUMN,
      ITEM_COLUMN,
      numberColumn("Rating", "rating"),
      numberColumn("Model", "prediction", rounded),
      numberColumn("Weight", "weight", fixed(3)),
    ],
    hint: "Weight is how much the fit listened to a rating, from 0 to 1.",
  },
  user: { columns: [USER_COLUMN, ...GROUP_COLUMNS], hint: GROUP_HINT },
  item: { columns: [ITEM_COLUMN, ...GROUP_COLUMNS], hint: GROUP_HINT },
};

const reportKind = () => $("outliers-by").querySelector(":checked").value;

function showOutliers() {
  const by = reportKind();
  show($("outliers-hint"), REPORTS[by].hint);
  showReply($("outliers"), "outliers", { by, n: ROWS_SHOWN }, async ({ outliers }) => {
    if (!outliers.length) return [hint("The model distrusted nothing here.")];
    const titles = await titlesOf(by === "user" ? [] : outliers.map((row) => row.item));
    const rows = outliers.map((row) => ({ ...row, title: titles.get(row.item) }));
    return [table(REPORTS[by].columns, rows)];
  });
}

$("outliers-by").addEventListener("change", showOutliers);

onClick($("downloads"), ({ dataset: { route, format } }) => {
  const wanted = {
    outliers: { by: reportKind(), n: ROWS_DOWNLOADED },
    suspects: { n: Math.min(selected.job.data.users, 100 * ROWS_DOWNLOADED) },
    recommendations: { by: listOrder() },
  };
  // People open these in a spreadsheet, which would otherwise read the id 007 as 7.
  const query = { format, ...(format === "csv" && { spreadsheet: true }), ...wanted[route] };
  return download(modelPath(selected, route), query, `${route}-${selected.id}.${format}`);
});

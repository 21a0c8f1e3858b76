// The spread of each score over the study, as a histogram in which outliers have their own colour.

const BINS = 24;
const formatted = (value) => value?.toFixed(value < 1 ? 3 : value < 10 ? 2 : 1) ?? "";

for (const score of study.scores) {
  const scored = study.scans.filter((scan) => score.name in scan.scores);
  const values = scored.map((scan) => scan.scores[score.name]).sort((a, b) => a - b);
  const middle = (values.length - 1) / 2;
  [score.low, score.high] = [values[0], values.at(-1)];
  score.median = (values[Math.floor(middle)] + values[Math.ceil(middle)]) / 2;
  score.place = (scan) => (score.high > score.low ? (scan.scores[score.name] - score.low) / (score.high - score.low) : 0.5);
  score.bins = Array.from({ length: BINS }, () => []);
  for (const scan of scored) score.bins[Math.min(Math.floor(BINS * score.place(scan)), BINS - 1)].push(scan);
}

// With a scan, its own value is marked. Otherwise a click on a bar calls onPick with that bar's scans.
function spread(score, { scan, onPick }) {
  const tallest = Math.max(...score.bins.map((bin) => bin.length));
  const bar = (count, className) =>
    element("i", { className, style: count ? `height: max(3px, ${(100 * count) / tallest}%)` : "" });
  const bars = score.bins.map((bin, index) => {
    const flagged = bin.filter((each) => each.state === "outlier").length;
    const edges = [index, index + 1].map((edge) => formatted(score.low + (edge * (score.high - score.low)) / BINS));
    const title = `${score.title} ${edges.join(" to ")}`;
    const onclick = () => bin.length && onPick?.(bin, title);
    return element("span", { title: `${title}: ${bin.length}`, onclick }, bar(flagged, "flagged"), bar(bin.length - flagged, ""));
  });
  if (scan) bars.push(element("b", { style: `left: ${100 * score.place(scan)}%` }));
  const ends = [formatted(score.low), `median ${formatted(score.median)}`, formatted(score.high)];
  const own = element("b", {}, formatted(scan?.scores[score.name]));
  return element(
    "figure",
    { className: "spread" },
    element("figcaption", { title: score.meaning }, score.title, own),
    element("div", { className: "bars" }, ...bars),
    element("div", { className: "ends" }, ...ends.map((text) => element("span", {}, text))),
  );
}

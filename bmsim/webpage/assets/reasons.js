// The two charts that say why, each with a summary and a table.

const FEWEST_RENEWALS = 5; // so that a short effect is seen to end
const MOST_RENEWALS = 40; // more steps would blur on a phone
const MOST_MARKS = 8; // on an axis: as many as fit on a phone
const POINTS_A_YEAR = 48; // on a curve: a few pixels apart
const HEADROOM = 1.2; // leaves room for the label of the reader's own amount
const FARTHEST_LOSS = 3; // times the break-even loss: a larger one would flatten the curve, so it is drawn at the edge

/** A year for each renewal, up to one after the last at which the choice shows. */
function comingYears(situation) {
  const count = Math.max(Math.min(LAST_RENEWAL - situation.year, MOST_RENEWALS), 0);
  const priced = (class_) => ({ level: class_.level, premium: class_.relativity * situation.basePremium });
  const futureWith = (points) => comingClasses(situation.class, pointsWithout(situation) + points, count).map(priced);
  const avoided = futureWith(0);
  const years = futureWith(situation.kind.points).map((stands, k) => ({ stands, avoided: avoided[k] }));
  const affected = years.map((year) => year.stands.premium !== year.avoided.premium).lastIndexOf(true) + 1;
  return { years: years.slice(0, Math.max(affected + 1, FEWEST_RENEWALS)), affected };
}

function premiumsSummary(situation, years, affected) {
  const { question } = situation;
  if (!years.length) return say("premiums.none_due");
  if (isForced(situation)) return say("premiums.after_report");
  if (!affected) return say(`${question}.premiums_same`);

  const extra = years.reduce((sum, year) => sum + year.stands.premium - year.avoided.premium, 0);
  const change = extra >= 0 ? "premiums_rise" : "premiums_fall";
  const { interest, lapse, rate } = data.assumed;
  const causes = [
    interest && say("premiums.interest"),
    rate && say("premiums.later_losses"),
    lapse && say("premiums.lapse"),
  ].filter(Boolean);
  return prose(
    say(`${question}.${change}`, { amount: money(Math.abs(extra)), count: affected }),
    causes.length && say(`${question}.allows_for`, { causes: listed(causes) }),
  );
}

function drawPremiums(situation, years, futures) {
  const steps = (future) => years.flatMap((year, k) => [0.5, 1.5].map((edge) => [k + edge, year[future].premium]));
  const highest = Math.max(...years.flatMap((year) => futures.map((future) => year[future].premium)));
  const every = [1, 2, 5].find((gap) => years.length / gap <= MOST_MARKS);
  const marks = years.map((_, k) => k + 1).filter((renewal) => renewal % every === 0);
  const chart = new Chart(byId("premiums-chart"), 0.5, years.length + 0.5, highest || situation.basePremium);
  if (futures.length > 1) chart.area(steps("stands"), steps("avoided"), "above");
  chart.axes(marks, say("premiums.axis"));
  for (const future of futures) chart.line(steps(future), future);
}

function showPremiums(situation) {
  const { years, affected } = comingYears(situation);
  byId("premiums-summary").textContent = premiumsSummary(situation, years, affected);
  byId("premiums-figure").hidden = !years.length;
  if (!years.length) return;

  // Where a loss must be reported, the cheaper future is no choice, and to show it would only tempt.
  const futures = isForced(situation) ? ["stands"] : ["stands", "avoided"];
  byId("premiums-legend").hidden = futures.length === 1;
  drawPremiums(situation, years, futures);

  const heading = (future) => say("premiums.column", { choice: say(`${situation.question}.if_claim_${future}`) });
  const cell = ({ level, premium }) => `${money(premium)} (${levelText(level)})`;
  const rows = years.map((year, k) => [k + 1, ...futures.map((future) => cell(year[future]))]);
  fillTable(byId("premiums-table"), [say("premiums.renewal"), ...futures.map(heading)], rows);
}

function yearSummary(question, first, last) {
  const early = money(first);
  const late = money(last);
  const course =
    early === late ? say(`${question}.year_level`, { amount: early }) : say(`${question}.year_course`, { early, late });
  return prose(course, say(`${question}.year_rule`));
}

function showYear(situation, advice) {
  const { question, amount } = situation;
  const months = 12 * Math.min(HORIZON - situation.year, 1) || 12;
  const barrierAt = (month) => advise({ ...situation, share: month / 12 }).barrier;
  const moments = Array.from({ length: POINTS_A_YEAR + 1 }, (_, k) => (k * months) / POINTS_A_YEAR);
  const curve = moments.map((month) => [month, barrierAt(month)]);
  byId("year-summary").textContent = yearSummary(question, curve[0][1], curve.at(-1)[1]);

  const highest = Math.max(...curve.map(([, barrier]) => barrier)) || amount;
  const reach = Math.max(highest, Math.min(amount, FARTHEST_LOSS * highest));
  const chart = new Chart(byId("year-chart"), 0, months, HEADROOM * reach);
  const edge = (height) => [0, months].map((month) => [month, height]);
  const wholeMonths = Array.from({ length: Math.floor(months) + 1 }, (_, month) => month);
  const quarters = wholeMonths.filter((month) => month % 3 === 0);
  chart.area(edge(chart.top), curve, "above");
  chart.area(curve, edge(0), "below");
  chart.axes(quarters, say("year.axis"));
  chart.line(curve);

  let label = say(`${question}.marker`, { amount: exactMoney(amount) });
  if (amount > chart.top) label += " ↑";
  chart.point([12 * situation.share, Math.min(amount, chart.top)], label, !advice.claimStands);

  const rows = wholeMonths.map((month) => [month, money(barrierAt(month))]);
  fillTable(byId("year-table"), [say("year.axis"), say(`${question}.break_even`)], rows);
}

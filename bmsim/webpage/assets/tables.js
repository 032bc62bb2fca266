// Reading the tables that bmsim solved.
//
// A `situation` is {question, class, kind, reported, year, share, basePremium, amount}. The question is "loss" or
// "repay", and `share` is the part of the insurance year gone by. Both questions weigh the same two futures: one in
// which the claim stands, and one without it.

const STENCIL = 4; // nodes: local cubics, as in tables.py
const JUMP = -128; // as in document.py
const [PREMIUM_NODES, ROWS, PERIODS, TIME_NODES] = data.table.shape;
const EDGES = data.table.edges; // of the periods: the renewals, and the corners of the trend
const TABLE_YEARS = EDGES.at(-1);
const CODES = unpacked(data.table);
const HORIZON = data.horizon ?? Infinity;
const LAST_RENEWAL = Math.ceil(HORIZON) - 1;
const LAST_YEAR = data.table.repeats || TABLE_YEARS === LAST_RENEWAL ? Math.floor(HORIZON) : TABLE_YEARS - 1;
const KINDS = data.kinds.map((kind, index) => ({ ...kind, index }));
const HAS_KINDS = KINDS[0].name !== "";
const TREND = data.assumed.trend;
const HAS_TREND = TREND.some((point) => point.factor !== TREND[0].factor);

/** Each byte is the change from one code to the next, or says that the change is the next of the `jumps`. */
function unpacked({ changes, jumps }) {
  const text = atob(changes);
  const bytes = new Int8Array(text.length).map((_, k) => text.charCodeAt(k));
  let code = 0;
  let jumpsTaken = 0;
  return new Int32Array(bytes).map((change) => {
    code += change === JUMP ? jumps[jumpsTaken++] : change;
    return code;
  });
}

/** The last entry of a class's `next` stands for that many points or more. */
function entryFor(class_, points) {
  return Math.min(points, class_.next.length - 1);
}

function pointsWithout({ question, kind, reported }) {
  return question === "repay" ? reported - kind.points : reported;
}

function deductibleOf(situation) {
  return situation.class.deductibles[situation.kind.index];
}

/** Whether the loss must be reported. A claim of such a kind may still be paid back. */
function isForced({ question, kind }) {
  return question !== "repay" && Boolean(kind?.mustReport);
}

/** [node, weight] pairs that interpolate at a share of the way along an even grid. */
function stencil(share, count) {
  const place = share * (count - 1);
  const width = Math.min(STENCIL, count);
  const first = Math.min(Math.max(Math.floor(place) - 1, 0), count - width);
  const nodes = Array.from({ length: width }, (_, k) => first + k);
  const weight = (node) =>
    nodes.reduce((product, other) => (other === node ? product : (product * (place - other)) / (node - other)), 1);
  return nodes.map((node) => [node, weight(node)]);
}

/** The period of the tables that holds a moment, and the share of it that has gone by. */
function periodOf({ year, share }) {
  const tableYear = Math.min(year, TABLE_YEARS - 1); // in tables that repeat, the last year stands for later ones
  const time = tableYear + share;
  let period = EDGES.indexOf(tableYear);
  while (EDGES[period + 1] < time) period += 1;
  return { period, goneBy: (time - EDGES[period]) / (EDGES[period + 1] - EDGES[period]) };
}

/** What a report costs later on, in today's money. It is negative where a report is a gain. */
function reportCost(situation) {
  if (situation.year >= LAST_RENEWAL) return 0;
  const state = situation.class.firstState + entryFor(situation.class, pointsWithout(situation));
  const row = (data.table.rows[situation.question] ?? data.table.rows.loss)[situation.kind.index][state];
  const { period, goneBy } = periodOf(situation);
  const power = Math.log(situation.basePremium / data.basePremium) / Math.log(data.premiumFactor); // from -1 to 1
  let cost = 0;
  for (const [premium, premiumWeight] of stencil((power + 1) / 2, PREMIUM_NODES)) {
    for (const [time, timeWeight] of stencil(goneBy, TIME_NODES)) {
      const entry = ((premium * ROWS + row) * PERIODS + period) * TIME_NODES + time;
      cost += premiumWeight * timeWeight * Math.sinh(data.table.step * CODES[entry]);
    }
  }
  return cost * data.table.knee * situation.basePremium;
}

/** The share of the base premium that the form asks for. A free year says nothing, so then it asks for the base. */
function askedRelativity(class_) {
  return class_.relativity || 1;
}

function advise(situation) {
  const deductible = situation.question === "loss" ? deductibleOf(situation) : 0; // a sum to repay is net of it
  const cost = reportCost(situation);
  const barrier = isForced(situation) || cost < 0 ? 0 : deductible + cost;
  const advantage = Math.max(situation.amount - deductible, 0) - cost;
  const premium = situation.basePremium * askedRelativity(situation.class);
  const error = Math.max(data.accuracy.ofBarrier * barrier, data.accuracy.ofPremium * premium);
  return { barrier, cost, claimStands: situation.amount > barrier, saving: Math.abs(advantage), error };
}

/** The classes at the coming renewals, if this year ends with so many points and no more follow. */
function comingClasses(class_, points, count) {
  const classes = [];
  let index = class_.next[entryFor(class_, points)];
  while (classes.length < count) {
    classes.push(data.classes[index]);
    index = data.classes[index].next[0];
  }
  return classes;
}

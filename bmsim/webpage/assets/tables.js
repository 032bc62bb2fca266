// Reading the tables that bmsim solved. A `situation` is {class, reported, year, share, basePremium, loss},
// where `share` is the part of the insurance year gone by.

const STENCIL = 4; // nodes: local cubics, as in tables.py
const [PREMIUM_NODES, ROWS, TABLE_YEARS, TIME_NODES] = data.table.shape;
const CODES = new DataView(Uint8Array.from(atob(data.table.codes), (letter) => letter.charCodeAt(0)).buffer);
const HORIZON = data.horizon ?? Infinity;
const LAST_RENEWAL = Math.ceil(HORIZON) - 1;
const LAST_YEAR = data.table.repeats || TABLE_YEARS === LAST_RENEWAL ? Math.floor(HORIZON) : TABLE_YEARS - 1;

/** The last entry of a class's list stands for that many reports or more. */
function afterReports(list, reported) {
  return list[Math.min(reported, list.length - 1)];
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

/** What a report costs later on, in today's money. It is negative where a report is a gain. */
function reportCost(situation) {
  if (situation.year >= LAST_RENEWAL) return 0;
  const row = afterReports(situation.class.rows, situation.reported);
  const year = data.table.repeats ? 0 : situation.year;
  const power = Math.log(situation.basePremium / data.basePremium) / Math.log(data.premiumFactor);
  let cost = 0;
  for (const [premium, premiumWeight] of stencil((power + 1) / 2, PREMIUM_NODES)) {
    for (const [time, timeWeight] of stencil(situation.share, TIME_NODES)) {
      const entry = ((premium * ROWS + row) * TABLE_YEARS + year) * TIME_NODES + time;
      cost += premiumWeight * timeWeight * Math.sinh(data.table.step * CODES.getInt16(2 * entry, true));
    }
  }
  return cost * data.table.knee * situation.basePremium;
}

/** The share of the base premium that the form asks for. A free year says nothing, so then it asks for the base. */
function askedRelativity(class_) {
  return class_.relativity || 1;
}

function advise(situation) {
  const { loss, class: { deductible } } = situation;
  const cost = reportCost(situation);
  const barrier = cost < 0 ? 0 : deductible + cost;
  const advantage = Math.max(loss - deductible, 0) - cost;
  const premium = situation.basePremium * askedRelativity(situation.class);
  const error = Math.max(data.accuracy.ofBarrier * barrier, data.accuracy.ofPremium * premium);
  return { barrier, cost, reports: loss > barrier, saving: Math.abs(advantage), error };
}

/** The classes at the coming renewals, if this year ends with so many reports and no more follow. */
function comingClasses(class_, reported, count) {
  const classes = [];
  for (let index = afterReports(class_.next, reported); classes.length < count; index = classes.at(-1).next[0]) {
    classes.push(data.classes[index]);
  }
  return classes;
}

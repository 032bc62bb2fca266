// What the answer rests on, in words.

const SELDOM = 0.75; // losses a year: below this, the years between two are easier to picture
const MOST_TREND_POINTS = 6; // that a sentence can list and still be read

// A trend or a risk that is the same everywhere only scales the rate, and is stated as part of it.
const RISKS = data.classes.map((class_) => class_.risk);
const HAS_RISKS = RISKS.some((risk) => risk !== RISKS[0]);
const STATED_RATE = data.assumed.rate * (HAS_TREND ? 1 : TREND[0].factor) * (HAS_RISKS ? 1 : RISKS[0]);

function factorText(factor) {
  return significant(factor, 3);
}

function rangeOf(factors) {
  return { least: factorText(Math.min(...factors)), most: factorText(Math.max(...factors)) };
}

function howOften(rate) {
  if (rate < SELDOM) return say("assumed.seldom", { years: significant(1 / rate, 2) });
  return say("assumed.often", { number: significant(rate, 2) });
}

function sizesAssumed() {
  const measure = (kind) => (kind.meanLoss === null ? "median" : "mean");
  const size = (kind) => money(kind.meanLoss ?? kind.typicalLoss);
  if (!HAS_KINDS) return say(`assumed.${measure(KINDS[0])}_size`, { amount: size(KINDS[0]) });
  const shares = KINDS.map((kind) =>
    say(`assumed.kind_with_${measure(kind)}`, { share: percent(kind.share), kind: kind.called, amount: size(kind) }),
  );
  return say("assumed.kinds", { shares: listed(shares) });
}

function lossesAssumed() {
  if (!STATED_RATE) return say("assumed.no_losses");
  return prose(say("assumed.losses", { often: howOften(STATED_RATE) }), sizesAssumed(), say("assumed.best_choice"));
}

function trendAt(time) {
  const next = TREND.findIndex((point) => point.time > time);
  if (next < 0) return TREND.at(-1).factor;
  if (next === 0) return TREND[0].factor;
  const before = TREND[next - 1];
  const after = TREND[next];
  return before.factor + ((after.factor - before.factor) * (time - before.time)) / (after.time - before.time);
}

function trendAssumed() {
  if (TREND.length > MOST_TREND_POINTS) {
    const range = rangeOf(TREND.map((point) => point.factor));
    const end = TREND.at(-1);
    return say("assumed.trend_range", { ...range, last: factorText(end.factor), years: digits(end.time, 2) });
  }
  const factors = TREND.map(({ time, factor }) =>
    say(time ? "assumed.trend_point" : "assumed.trend_start", { factor: factorText(factor), count: time }),
  );
  return say("assumed.trend", { factors: listed(factors) });
}

function riskAssumed(class_) {
  const yours = class_ && say("assumed.your_risk", { factor: factorText(class_.risk) });
  return prose(say("assumed.risk", rangeOf(RISKS)), yours);
}

function rateNow({ class: class_, year, share }) {
  if (!class_ || year === undefined || share === undefined) return "";
  const rate = data.assumed.rate * class_.risk * trendAt(year + share);
  return rate ? say("assumed.rate_now", { often: howOften(rate) }) : say("assumed.no_rate_now");
}

function changingRateAssumed(situation) {
  if (!STATED_RATE || !(HAS_TREND || HAS_RISKS)) return "";
  return prose(HAS_TREND && trendAssumed(), HAS_RISKS && riskAssumed(situation.class), rateNow(situation));
}

function deductibleAssumed(situation) {
  if (!situation.class || !situation.kind) return "";
  const deductible = deductibleOf(situation);
  const differsByKind = situation.class.deductibles.some((other) => other !== deductible);
  return prose(
    say(deductible ? "assumed.deductible" : "assumed.no_deductible", { amount: exactMoney(deductible) }),
    differsByKind && say("assumed.deductible_by_kind"),
  );
}

function choiceAssumed(situation) {
  if (situation.question === "repay") return say("assumed.offer");
  return isForced(situation) ? "" : say("assumed.choice");
}

function stayAssumed({ lapse }, year = 0) {
  const stay = HORIZON === Infinity ? say("assumed.stay_for_good") : say("assumed.stay", { count: HORIZON - year });
  return prose(stay, lapse && say("assumed.lapse", { chance: percent(lapse) }));
}

function interestAssumed({ interest }) {
  if (!interest) return say("assumed.no_interest");
  return say(interest > 0 ? "assumed.interest" : "assumed.negative_interest", { rate: percent(interest) });
}

function aversionAssumed({ aversion, typicalLoss, wealth, income }) {
  if (aversion === 0) return say("assumed.neutral");
  if (aversion === null) return say("assumed.averse_with_wealth", { wealth: money(wealth), income: money(income) });
  // The certainty equivalent of an even chance of a typical loss.
  const sure = typicalLoss + Math.log((1 + Math.exp(-aversion * typicalLoss)) / 2) / aversion;
  return say("assumed.averse", { sure: money(sure), loss: money(typicalLoss) });
}

function accuracyAssumed({ ofBarrier, ofPremium, converged }) {
  if (!converged) return "";
  return say("assumed.accuracy", { of_amount: percent(ofBarrier), of_premium: percent(ofPremium) });
}

/** The situation lacks the entries that are wrong. */
function showAssumptions(situation) {
  const sentences = [
    lossesAssumed(),
    changingRateAssumed(situation),
    deductibleAssumed(situation),
    stayAssumed(data.assumed, situation.year),
    interestAssumed(data.assumed),
    aversionAssumed(data.assumed),
    choiceAssumed(situation),
    accuracyAssumed(data.accuracy),
  ];
  byId("assumptions").replaceChildren(...sentences.filter(Boolean).map((sentence) => element("li", sentence)));
}

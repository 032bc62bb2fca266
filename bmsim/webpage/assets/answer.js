// The answer, in words.

const ROUGH_GUIDE = " The calculation did not reach its usual accuracy, so take this as a rough guide.";

function worth(situation, advice) {
  const { deductible } = situation.class;
  const isClose = advice.saving <= advice.error || money(advice.saving) === money(0);
  const other = advice.reports ? "paying it yourself" : "reporting it";
  const about = data.assumed.aversion === null ? "roughly" : "about";
  const saves = [`In the long run that saves you ${about} `, element("strong", money(advice.saving)), ` over ${other}. `];
  if (advice.reports || situation.loss > deductible) {
    return isClose ? [`It is a close call: ${other} is about as good. `] : saves;
  }
  const within = `The loss is within your deductible of ${exactMoney(deductible)}, so the insurer would pay nothing. `;
  return isClose ? [within] : [...saves, within];
}

function rule(situation, advice) {
  if (advice.cost < 0) return ": just now a report works in your favour, whatever the loss.";
  if (advice.cost > 0) return ": report anything larger.";
  const deductible = situation.class.deductible ? ", your deductible" : "";
  return `${deductible}: just now a report does not raise your premiums.`;
}

function showAnswer(situation, advice) {
  const loss = exactMoney(situation.loss);
  byId("answer").dataset.decision = advice.reports ? "report" : "pay";
  byId("verdict").textContent = advice.reports ? `Report this loss of ${loss}.` : `Pay this loss of ${loss} yourself.`;
  const saving = element("span", ...worth(situation, advice));
  const barrier = element("strong", money(advice.barrier));
  saving.dataset.saving = advice.saving;
  barrier.dataset.barrier = advice.barrier;
  byId("explanation").replaceChildren(saving, "The break-even loss is ", barrier, rule(situation, advice));
  if (!data.accuracy.converged) byId("explanation").append(element("small", ROUGH_GUIDE));
}

/** The faults are repeated here, where a screen reader announces them. */
function showNoAnswer(faults) {
  delete byId("answer").dataset.decision;
  byId("verdict").textContent = "No answer yet.";
  byId("explanation").replaceChildren(...faults.map((fault) => element("small", `${fault} `)));
}

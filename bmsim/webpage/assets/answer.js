// The answer, in words. A sentence here is text, or the parts that `phrase` gives.

function strong(text) {
  return element("strong", text);
}

function isClose(advice) {
  return advice.saving <= advice.error || money(advice.saving) === money(0);
}

function worth(advice, decision) {
  if (isClose(advice)) return say("answer.close_call");
  const hedge = data.assumed.aversion === null ? "answer.roughly" : "answer.about";
  return phrase(`answer.${decision}_saves`, { saving: phrase(hedge, { amount: strong(money(advice.saving)) }) });
}

/** What the scale makes of this kind, if it knows several. */
function counting(kind) {
  if (!HAS_KINDS) return "";
  if (!kind.points) return say("answer.does_not_count");
  return say("answer.counts", { kind: kind.called, count: kind.points });
}

function breakEven(advice) {
  const amount = strong(money(advice.barrier));
  if (advice.cost > 0) return phrase("answer.break_even", { amount });
  if (advice.cost < 0) return phrase("answer.break_even_gain", { amount });
  return phrase("answer.break_even_free", { amount });
}

function reasonsOnLoss(situation, advice, decision) {
  if (isForced(situation)) return [strong(say("answer.must_report"))];
  const deductible = deductibleOf(situation);
  const amount = exactMoney(deductible);
  const isWithin = situation.amount <= deductible && !advice.claimStands;
  const within = isWithin && say("answer.within_deductible", { amount });
  if (!situation.kind.points) {
    return [within || say(deductible ? "answer.insurer_pays_rest" : "answer.insurer_pays_all", { amount })];
  }
  if (isWithin && isClose(advice)) return [within, breakEven(advice)];
  return [worth(advice, decision), within, breakEven(advice)];
}

function reasonsOnRepayment(advice, decision) {
  if (!advice.barrier) return [say("answer.nothing_to_repay")];
  return [worth(advice, decision), phrase("answer.most_to_repay", { amount: strong(money(advice.barrier)) })];
}

/** Names the level, so that a slip in typing it shows. */
function levelNote(class_) {
  const level = levelText(class_.level);
  if (!levelAsked.question) return say("answer.level", { level });
  const memory = say("page.labelled", {
    label: byId("memory").labels[0].textContent,
    text: byId("memory").selectedOptions[0].text,
  });
  return say("answer.level_with_memory", { level, memory });
}

function deductibleNote(situation) {
  if (situation.question !== "loss" || isForced(situation)) return "";
  const deductible = deductibleOf(situation);
  return say(deductible ? "answer.deductible" : "answer.no_deductible", { amount: exactMoney(deductible) });
}

/** Shows a verdict, the sentences that explain it, and notes on lines of their own. Returns the explanation. */
function showVerdict({ decision, verdict, sentences, notes }) {
  if (decision) byId("answer").dataset.decision = decision;
  else delete byId("answer").dataset.decision;
  byId("verdict").textContent = verdict;

  const gap = say("page.between_sentences");
  const explanation = element("span", ...sentences.filter(Boolean).flatMap((sentence) => [sentence, gap].flat()));
  byId("explanation").replaceChildren(explanation, ...notes.filter(Boolean).map((note) => element("small", note, " ")));
  return explanation;
}

function decisionOn(question, advice) {
  if (question === "loss") return advice.claimStands ? "report" : "pay";
  return advice.claimStands ? "leave" : "repay";
}

function showAnswer(situation, advice) {
  const decision = decisionOn(situation.question, advice);
  const isRepayment = situation.question === "repay";
  const reasons = isRepayment ? reasonsOnRepayment(advice, decision) : reasonsOnLoss(situation, advice, decision);
  const explanation = showVerdict({
    decision,
    verdict: say(`answer.${decision}`, { amount: exactMoney(situation.amount) }),
    sentences: [...reasons, counting(situation.kind)],
    notes: [
      isRepayment && advice.barrier > 0 && say("answer.wait"),
      prose(levelNote(situation.class), deductibleNote(situation)),
      !data.accuracy.converged && say("answer.rough_guide"),
    ],
  });
  explanation.dataset.barrier = advice.barrier;
  if (!isForced(situation)) explanation.dataset.saving = advice.saving;
}

/** Whether the kind of claim leaves nothing to weigh, whatever the other entries are. */
function isSettledByKind(situation) {
  return isForced(situation) || situation.kind?.points === 0;
}

function verdictByKind(situation) {
  const { question, kind } = situation;
  if (!isSettledByKind(situation)) return { verdict: say("answer.none"), sentences: [] };
  if (isForced(situation)) {
    const sentences = [strong(say("answer.must_report")), counting(kind)];
    return { decision: "report", verdict: say("answer.report_any"), sentences };
  }
  if (question === "repay") {
    const sentences = [say("answer.nothing_to_repay"), counting(kind)];
    return { decision: "leave", verdict: say("answer.leave_any"), sentences };
  }
  return { verdict: counting(kind), sentences: [say("answer.report_above_deductible")] };
}

/** What can be said while an entry is wrong. The faults are repeated here, where a screen reader announces them. */
function showPartialAnswer(situation, faults) {
  showVerdict({ ...verdictByKind(situation), notes: faults });
}

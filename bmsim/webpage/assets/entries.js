// What the entries of the form mean, and what is wrong with them.

const YEAR_END = 1 - 1e-7; // 12 months is the eve of the renewal, not the next year
const ROUNDING = 1e-9; // far above that of the address, which keeps 12 digits
const LARGEST_ENTRY = 1e15; // beyond this a number no longer holds all its digits

function readNumber(id, parse, examples) {
  const value = unrounded.get(id) ?? parse(byId(id).value, listed(examples, "or"));
  if (value < 0) throw new EntryError("fault.negative");
  if (value > LARGEST_ENTRY) throw new EntryError("fault.too_large");
  return value;
}

function readCount(id) {
  const count = readNumber(id, parseNumber, ["0", "1"]);
  if (!Number.isInteger(count)) throw new EntryError("fault.not_whole");
  return count;
}

function readMoney(id) {
  return readNumber(id, parseAmount, ["450", digits(450.5, 2, 2)]);
}

function readClass() {
  const example = data.classes.find((class_) => class_.name === data.start).level;
  if (!chosenClass()) throw new EntryError("fault.level", { example: levelText(example) });
  return chosenClass();
}

function readQuestion() {
  if (!chosenQuestion()) throw new EntryError("fault.question");
  return chosenQuestion();
}

function readKind() {
  if (!chosenKind()) throw new EntryError("fault.kind");
  return chosenKind();
}

function readReported() {
  const reported = readCount("reported");
  if (reported < leastCount()) throw new EntryError("fault.claim_left_out", { least: leastCount() });
  return reported;
}

function readYear() {
  const year = readCount("years");
  if (year > LAST_YEAR) throw new EntryError(LAST_YEAR ? "fault.years" : "fault.only_this_year", { count: LAST_YEAR });
  return year;
}

function readShare(year = 0) {
  const months = readNumber("months", parseNumber, ["6"]);
  const most = 12 * Math.min(HORIZON - year, 1);
  if (months > 12) throw new EntryError("fault.months");
  if (months > most + ROUNDING) throw new EntryError("fault.contract_ended", { count: most });
  return Math.min(months / 12, YEAR_END);
}

function readBasePremium(class_) {
  const premium = readMoney("premium");
  if (!class_) return undefined;
  const typical = data.basePremium * askedRelativity(class_);
  const least = typical / data.premiumFactor;
  const most = typical * data.premiumFactor;
  if (premium < least * (1 - ROUNDING) || premium > most * (1 + ROUNDING)) {
    // Rounded inwards, so that both ends can be typed as they are shown.
    const cent = 10 ** -ENTRY_DECIMALS;
    throw new EntryError("fault.premium", {
      least: exactMoney(cent * Math.ceil(least / cent - ROUNDING)),
      most: exactMoney(cent * Math.floor(most / cent + ROUNDING)),
    });
  }
  return premium / askedRelativity(class_);
}

function readAmount(id) {
  const amount = readMoney(id);
  if (!amount) throw new EntryError("fault.zero");
  return amount;
}

/** The situation, without the parts that are wrong, and the faults. Each fault is also shown beside its field. */
function readForm() {
  const faults = [];
  function checked(id, read) {
    let value;
    let message = "";
    let isWrong = false;
    try {
      value = read();
    } catch (error) {
      if (!(error instanceof EntryError)) throw error;
      message = error.message;
      isWrong = true;
      const label = fieldOf(id).querySelector("label, legend").textContent;
      faults.push(say("page.labelled", { label, text: message }));
    }
    byId(`${id}-message`).textContent = message;
    byId(id).setAttribute("aria-invalid", isWrong);
    return value;
  }

  const question = checked("question", readQuestion);
  const kind = checked("kind", readKind);
  const class_ = checked("level", readClass);
  const reported = checked("reported", readReported);
  const year = checked("years", readYear);
  const share = checked("months", () => readShare(year));
  const basePremium = checked("premium", () => readBasePremium(class_));
  const amount = question && checked(question, () => readAmount(question));
  return { situation: { question, class: class_, kind, reported, year, share, basePremium, amount }, faults };
}

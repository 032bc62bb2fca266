// Levels as people type and read them, and the question that finds the class where a level has several.

const DECIMAL_NAME = /^\d+\.\d+$/;
const NUMERIC_NAME = /^\d*[.,]?\d+$/;
const NAMES_HOLD_COMMAS = data.levels.some((level) => level.name.includes(","));

/** A level that is a number is written as one: 0.79 is 0,79 in French. */
function levelText(name) {
  return DECIMAL_NAME.test(name) && !NAMES_HOLD_COMMAS ? name.replace(".", DECIMAL_MARK) : name;
}

/** Without what people vary: letter case, the decimal mark, and spaces other than between digits. */
function looseName(text) {
  const spacesKept = plainText(text).replace(/(\d) (?=\d)/g, "$1\u00a0");
  return spacesKept.replaceAll(" ", "").replaceAll(",", ".");
}

function numberInName(text) {
  const bare = looseName(text).replace(/%$/, "");
  return NUMERIC_NAME.test(bare) ? Number(bare) : NaN;
}

/** The level that is typed, by the strictest match that finds any. So 1 finds 1.00, and 25 finds 25%. */
function levelTyped(text) {
  const matches = [
    (name) => name === text,
    (name) => looseName(name) === looseName(text),
    // A typed 5% is a discount, which says nothing about a level that is named 5.
    (name) => numberInName(name) === numberInName(text) && (name.includes("%") || !looseName(text).includes("%")),
  ];
  for (const isMatch of matches) {
    const found = data.levels.filter((level) => isMatch(level.name));
    if (found.length) return found.length === 1 ? found[0] : undefined;
  }
  return undefined;
}

function yearsText([fewest, most]) {
  if (most === 0) return say("memory.none");
  if (most === null) return say("memory.or_more", { count: fewest });
  if (fewest === most) return say("memory.exactly", { count: most });
  if (fewest === 0) return say("memory.up_to", { count: most });
  return say("memory.between", { least: fewest, most });
}

/** A class by its name, with those that may follow it. */
function prospectsText(class_) {
  const after = (points) => comingClasses(class_, points, 1)[0].name;
  const claimed = new Set(KINDS.filter((kind) => kind.points).map((kind) => after(kind.points)));
  const values = { name: class_.name, clean: after(0), claimed: listed(claimed, "or") };
  return say(claimed.size ? "memory.next_classes" : "memory.next_class", values);
}

function memoryText(answer) {
  return answer.years ? yearsText(answer.years) : prospectsText(data.classes[answer.classes[0]]);
}

function memoryHint(level) {
  const countsClaims = level.question.startsWith("claim_free");
  const someDoNotCount = KINDS.some((kind) => !kind.points);
  return prose(say(`memory.${level.question}_hint`), countsClaims && someDoNotCount && say("memory.ignore_uncounted"));
}

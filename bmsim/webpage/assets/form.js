// The form: what it asks, and how one entry changes the others.

const unrounded = new Map(); // field id -> the number behind its text, until someone types there
let levelAsked; // the level whose classes the question on memory tells apart
let examplePremium = true; // an example follows the level; a person's own premium stays
let exampleCount = true; // likewise the points of the year, which follow the question and the kind

function fieldOf(id) {
  return byId(id).closest(".field");
}

function showField(id, shown) {
  fieldOf(id).hidden = !shown;
}

function fill(id, value, decimals) {
  byId(id).value = typable(value, decimals);
  unrounded.set(id, value);
}

/** Puts text in a field as if someone had typed it. */
function putText(id, text) {
  byId(id).value = text;
  unrounded.delete(id);
}

function chosenClass() {
  const answer = levelAsked?.answers[byId("memory").selectedIndex];
  return answer && data.classes[answer.classes[0]];
}

function chosenKind() {
  return KINDS[byId("kind").selectedIndex];
}

/** "loss", "repay", or "" while a link leaves that open. */
function chosenQuestion() {
  return byId("form").elements.asked.value;
}

/** The points of a year with no claim but the one in question. */
function leastCount() {
  return chosenQuestion() === "repay" ? (chosenKind()?.points ?? 0) : 0;
}

/** The heading and all else that differs between the two questions. */
function showQuestion() {
  const question = chosenQuestion() || "loss";
  for (const part of document.querySelectorAll("[data-question]")) part.hidden = part.dataset.question !== question;
  for (const part of document.querySelectorAll("[data-word]")) {
    part.textContent = say(`${question}.${part.dataset.word}`);
  }
  const heading = data.title || say(`${question}.heading`);
  document.title = heading;
  document.querySelector("h1").textContent = heading;
}

/** On a phone the answer is out of sight, so what the kind alone settles is said beside it too. */
function showKindNote() {
  const kind = chosenKind();
  const mustReport = isForced({ question: chosenQuestion(), kind }) && say("answer.must_report");
  byId("kind-note").textContent = prose(mustReport, kind?.points === 0 && say("answer.does_not_count"));
}

function askMemory() {
  const level = levelTyped(byId("level").value);
  if (level === levelAsked) return;
  levelAsked = level;
  byId("memory").replaceChildren(...(level?.answers ?? []).map((answer) => new Option(memoryText(answer))));
  showField("memory", Boolean(level?.question));
  if (!level?.question) return;
  byId("memory").labels[0].textContent = say(`memory.${level.question}`);
  byId("memory-hint").textContent = memoryHint(level);
}

/** A name that is no class goes into the field as it is. */
function chooseClass(name) {
  const index = data.classes.findIndex((class_) => class_.name === name);
  putText("level", index < 0 ? name : levelText(data.classes[index].level));
  askMemory();
  const answer = levelAsked?.answers.findIndex((each) => each.classes.includes(index));
  byId("memory").selectedIndex = Math.max(answer ?? 0, 0);
}

function namePremium() {
  const key = chosenClass()?.relativity === 0 ? "form.base_premium" : "form.premium";
  byId("premium-name").textContent = say(key);
  byId("premium-hint").textContent = say(`${key}_hint`);
}

function fillPremium(basePremium) {
  const class_ = chosenClass();
  fill("premium", basePremium * (class_ ? askedRelativity(class_) : 1), ENTRY_DECIMALS);
}

/** Levels are buttons and no <select>, which would take typed keys as a search and land on another level. */
function levelButton(level) {
  const button = element("button", levelText(level.name));
  button.type = "button";
  button.addEventListener("click", () => {
    putText("level", levelText(level.name));
    byId("level").dispatchEvent(new Event("input", { bubbles: true }));
    byId("level-list").open = false;
    byId("level-list").querySelector("summary").focus();
  });
  return button;
}

function setUpForm() {
  byId("level-buttons").replaceChildren(...data.levels.map(levelButton));
  if (data.levels.every((level) => NUMERIC_NAME.test(level.name))) byId("level").inputMode = "decimal";
  byId("kind").replaceChildren(...KINDS.map((kind) => new Option(kind.called || say("form.any_kind"), kind.name)));
  if (KINDS.some((kind) => kind.points !== 1)) {
    const points = KINDS.map((kind) => say("form.points_of_kind", { points: kind.points, kind: kind.called }));
    byId("reported").labels[0].textContent = say("form.points");
    byId("points-hint").textContent = say("form.points_hint", { points: listed(points) });
    byId("points-hint").hidden = false;
  }
  byId("years-hint").textContent = say(HAS_TREND ? "form.years_hint_trend" : "form.years_hint_link");
  for (const unit of document.querySelectorAll(".unit")) {
    unit.textContent = data.currency && say("money.unit", { currency: data.currency });
  }
}

function noteEntry(id) {
  unrounded.delete(id);
  if (id === "premium") examplePremium = false;
  if (id === "reported") exampleCount = false;
  if (exampleCount && (id === "asked" || id === "kind")) fill("reported", leastCount(), 0);
  if (id === "level") askMemory();
  if (id === "level" || id === "memory") {
    namePremium();
    if (examplePremium) fillPremium(data.basePremium);
  }
}

// The address, which holds what the form shows.
//
// An entry that is right has the key that `advise` gives it. Where such a key cannot say what a field shows, as while
// the field is wrong, the address holds its very text, under "typed_" and the field's id.

const EXAMPLE_AMOUNT = Number((data.assumed.typicalLoss / 2).toPrecision(1));
const EXAMPLE = {
  class: data.start,
  time: Math.min(0.5, HORIZON / 2),
  reported: 0,
  base_premium: data.basePremium,
  kind: (KINDS.find((kind) => kind.points && !kind.mustReport) ?? KINDS[0]).name,
  loss: EXAMPLE_AMOUNT,
  repay: EXAMPLE_AMOUNT,
};
const RETRY_AFTER = 500; // milliseconds: sooner than anyone reloads, and seldom enough for a browser to allow

let linkedKind; // the kind that the link named, which stays in the address while it is unknown
let retry;

/** A number as a program writes it, where a "+" has become a space. A decimal comma passes, unless it may group. */
function linkedNumber(text) {
  if (!/^-?(\d+[.,]?\d*|\.\d+)(e[-+ ]?\d+)?$/i.test(text) || /,\d{3}$/.test(text)) return NaN;
  return Number(text.replace(",", ".").replace(" ", ""));
}

function fillTime(time) {
  const year = Math.max(Math.floor(time), 0);
  fill("years", year, 0);
  fill("months", 12 * (time - year), 2);
}

function readAddress() {
  clearTimeout(retry);
  const given = new URLSearchParams(location.hash.slice(1));
  const linked = (key) => given.get(key) ?? String(EXAMPLE[key]);

  /** What is no number goes into its field as it is, and gets that field's message. */
  function take(key, id, use) {
    const value = linkedNumber(linked(key));
    if (Number.isFinite(value)) use(value);
    else putText(id, key === id ? linked(key) : ""); // a time is no count of months, and a base premium no premium
  }

  const asks = (question) => given.has(question) || given.has(`typed_${question}`);
  byId("ask-loss").checked = !asks("repay");
  byId("ask-repay").checked = asks("repay") && !asks("loss");

  linkedKind = linked("kind");
  byId("kind").selectedIndex = KINDS.findIndex((kind) => [kind.name, kind.description].includes(linkedKind));
  showField("kind", HAS_KINDS || !chosenKind());
  chooseClass(given.get("typed_level") ?? linked("class"));
  namePremium();

  fill("years", 0, 0);
  take("time", "months", fillTime);
  take("reported", "reported", (reported) => fill("reported", reported, 2));
  take("base_premium", "premium", fillPremium);
  take("loss", "loss", (amount) => fill("loss", amount, ENTRY_DECIMALS));
  take("repay", "repay", (amount) => fill("repay", amount, ENTRY_DECIMALS));
  for (const id of ["years", "months", "reported", "premium", "loss", "repay"]) {
    if (given.has(`typed_${id}`)) putText(id, given.get(`typed_${id}`));
  }

  showField("years", (HAS_TREND && LAST_YEAR > 0) || byId("years").value !== "0");
  exampleCount = unrounded.get("reported") <= leastCount();
  examplePremium = !given.has("typed_premium") && linkedNumber(linked("base_premium")) === data.basePremium;
}

function addressOf(situation) {
  const entries = new URLSearchParams();
  const tidy = (value) => Number(value.toPrecision(12)); // drops the noise of binary fractions
  const keepText = (id) => entries.set(`typed_${id}`, byId(id).value);

  if (situation.class) entries.set("class", situation.class.name);
  else keepText("level");

  if (situation.year === undefined || situation.share === undefined) ["years", "months"].forEach(keepText);
  else entries.set("time", tidy(situation.year + situation.share));

  if (situation.reported === undefined) keepText("reported");
  else entries.set("reported", situation.reported);

  // The example's own base premium stands for the example. A typed premium must not pass for it.
  if (examplePremium) entries.set("base_premium", data.basePremium);
  else if (!situation.basePremium || tidy(situation.basePremium) === tidy(data.basePremium)) keepText("premium");
  else entries.set("base_premium", tidy(situation.basePremium));

  if (HAS_KINDS || !situation.kind) entries.set("kind", situation.kind?.name ?? linkedKind);

  if (situation.amount) entries.set(situation.question, situation.amount);
  else if (situation.question) keepText(situation.question);
  else ["loss", "repay"].forEach(keepText);
  return `#${entries}`;
}

/** Browsers limit how often a page changes its address, some in silence. So a change that did not take is repeated. */
function writeAddress(address) {
  clearTimeout(retry);
  try {
    history.replaceState(null, "", address);
  } catch (error) {
    if (error.name !== "SecurityError") throw error;
  }
  if (location.hash !== address) retry = setTimeout(writeAddress, RETRY_AFTER, address);
}

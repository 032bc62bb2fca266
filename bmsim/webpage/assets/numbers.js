// Numbers as the page writes them, in the way of its language.

// Amounts that are worked out show three digits of the base premium. What is typed may have two more: the cents.
const DECIMALS = Math.min(Math.max(2 - Math.floor(Math.log10(data.basePremium)), 0), 18); // Intl allows 20 in all
const ENTRY_DECIMALS = DECIMALS + 2;

const FORMATS = new Map(); // making a format is slow, and each key that is pressed writes a hundred numbers

function numberFormat(options) {
  const key = JSON.stringify(options);
  if (!FORMATS.has(key)) FORMATS.set(key, new Intl.NumberFormat(LOCALES, { numberingSystem: "latn", ...options }));
  return FORMATS.get(key);
}

function markOf(type) {
  return numberFormat({}).formatToParts(1234567.5).find((part) => part.type === type).value;
}

const DECIMAL_MARK = markOf("decimal");
// English is read everywhere, and to many of its readers a comma is a decimal mark. So it takes a narrow space.
const GROUP_MARK = data.language === "en" ? "\u202f" : markOf("group");

function written(value, options) {
  const parts = numberFormat(options).formatToParts(value);
  return parts.map((part) => (part.type === "group" ? GROUP_MARK : part.value)).join("");
}

function digits(value, most, least = 0) {
  return written(value, { maximumFractionDigits: most, minimumFractionDigits: least });
}

function significant(value, count) {
  return written(value, { maximumSignificantDigits: count });
}

function percent(share) {
  return written(share, { style: "percent", maximumSignificantDigits: 3 });
}

/** A number as it can be typed. Three decimals could be thousands, so they get a fourth. */
function typable(value, decimals) {
  const text = written(value, { maximumFractionDigits: decimals, useGrouping: false });
  return /^[1-9]\d*[.,]\d{3}$/.test(text) ? `${text}0` : text;
}

function withCurrency(amount) {
  if (!data.currency) return amount;
  const endsInLetter = /\p{L}\.?$/u.test(data.currency);
  return say(endsInLetter ? "money.with_code" : "money.with_sign", { amount, currency: data.currency });
}

/** An amount that was worked out, to the digits that mean something. */
function money(value) {
  return withCurrency(digits(value, DECIMALS, DECIMALS));
}

/** An amount that someone gave, with its cents if it has any. */
function exactMoney(value) {
  const hasCents = digits(value, ENTRY_DECIMALS).includes(DECIMAL_MARK);
  return withCurrency(digits(value, ENTRY_DECIMALS, hasCents ? 2 : 0));
}

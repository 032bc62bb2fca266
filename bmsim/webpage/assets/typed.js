// Numbers as people type them. A spelling that could mean two amounts gets a question, and is never guessed at.

// The spellings of a currency, in lower case. A "$" belongs to many, so a page in "$" does not take "USD".
const CURRENCIES = [
  ["€", "eur", "euro", "euros"],
  ["£", "gbp", "pound", "pounds"],
  ["¥", "jpy", "円", "yen"],
  ["chf", "fr.", "fr", "sfr.", "sfr"],
  ["$"],
];
const OWN_CURRENCY = spellingsOf(plainText(data.currency));

const UNGROUPED = /^(?<whole>\d*)(?:(?<point>[.,])(?<fraction>\d*))?$/;
const THOUSANDS = /(?<whole>[1-9]\d{0,2}(?<gap>[ '’.,])\d{3}(?:\k<gap>\d{3})*)/;
const GROUPED = new RegExp(`^${THOUSANDS.source}(?:(?!\\k<gap>)(?<point>[.,])(?<fraction>\\d*))?$`);
const NO_CENTS = /(\d[.,]) ?[-−–—]{1,2}$/; // the dash of 1.200,-
const MOST_DECIMALS = 20; // that Intl can write

/** What is wrong with an entry, in words to show beside it. */
class EntryError extends Error {
  constructor(key, values) {
    super(say(key, values));
  }
}

/** In lower case, with plain spaces, and without the wide forms of a Japanese keyboard. A "²" must not become a 2. */
function plainText(typed) {
  const narrow = typed.replace(/[\uff01-\uff5e\uffe0-\uffe6]/g, (wide) => wide.normalize("NFKC"));
  return narrow.replace(/\s+/g, " ").trim().toLowerCase();
}

/** What may be typed for the page's currency. A page that names none takes any, since it converts nothing. */
function spellingsOf(currency) {
  if (!currency) return CURRENCIES.flat();
  if (currency === "usd" || currency.endsWith("$")) return [currency, "$"];
  const bare = currency.replace(/\.$/, ""); // kr. is also written kr
  return CURRENCIES.find((spellings) => spellings.includes(currency)) ?? [currency, bare];
}

/** The digits before and after the decimal mark, and that mark; or nothing, if this is no number. */
function partsOf(text) {
  const parts = (UNGROUPED.exec(text) ?? GROUPED.exec(text))?.groups;
  if (!parts || !/\d/.test(text)) return undefined;
  return { whole: parts.whole.replace(/\D/g, ""), point: parts.point, fraction: parts.fraction ?? "" };
}

function numberFrom(whole, fraction) {
  return Number(`0${whole}.${fraction}`);
}

function ambiguity(first, second) {
  return new EntryError("fault.ambiguous", {
    first: typable(first, MOST_DECIMALS),
    second: typable(second, MOST_DECIMALS),
  });
}

/** Reads 700.50, 700,50, 1 200,50, 1,200.50 and 1.200,50. It asks about 1,200 and 1.200. */
function parseNumber(typed, example) {
  const text = plainText(typed);
  if (!text) throw new EntryError("fault.empty", { example });
  if (/^[-−–] ?[.,]?\d/.test(text)) throw new EntryError("fault.negative");
  const parts = partsOf(text);
  if (!parts) throw new EntryError("fault.not_a_number", { example });

  const { whole, point, fraction } = parts;
  // After the language's own mark for thousands, more than three digits may be a slip of the finger too.
  const mayBeThousands = point === GROUP_MARK ? fraction.length >= 3 : fraction.length === 3;
  const value = numberFrom(whole, fraction);
  if (mayBeThousands && value >= 1) throw ambiguity(numberFrom(whole + fraction, ""), value);
  return value;
}

/** The text before and after the page's currency. With no currency, all of it is before. */
function aroundCurrency(text) {
  const [, before, word, after] = /^([\d.,'’ \-−–—]*)(.*?)([\d.,'’ \-−–—]*)$/.exec(text);
  if (!word) return [text, ""];
  if (OWN_CURRENCY.includes(`${word}.`) && after.startsWith(".")) return [before.trim(), after.slice(1).trim()];
  if (OWN_CURRENCY.includes(word)) return [before.trim(), after.trim()];
  const isCurrency = /^\p{Sc}$/u.test(word) || ["usd", ...CURRENCIES.flat()].includes(word);
  if (isCurrency && data.currency) throw new EntryError("fault.other_currency", { currency: data.currency });
  return [text, ""];
}

/** The mark between the thousands, if this can be read as a whole number that has one. */
function thousandsMark(text) {
  const parts = GROUPED.exec(text)?.groups;
  return parts?.point ? undefined : parts?.gap;
}

/** As `parseNumber`, and also € 1200, 1200 EUR, 1.200,- and 450€50. */
function parseAmount(typed, example) {
  const notANumber = () => new EntryError("fault.not_a_number", { example });
  const [before, after] = aroundCurrency(plainText(typed));
  if (/^[-−–]/.test(before) && /\d/.test(after)) throw new EntryError("fault.negative");
  if (/^[.,]/.test(after)) throw notANumber(); // Rs.50 is 50, and $.50 is a half

  // Between two numbers, the currency is the decimal mark.
  if (before && after) {
    const isWhole = /^\d+$/.test(before) || Boolean(thousandsMark(before));
    if (!isWhole || !/^\d\d?$/.test(after)) throw notANumber();
    const units = before.replace(/\D/g, "");
    if (after.length === 1 && after !== "0") throw ambiguity(numberFrom(units, after), numberFrom(units, `0${after}`));
    return numberFrom(units, after);
  }

  // What the page writes, it reads: 1.200 in German, and 1,200 in Japanese. But not where money has thousandths.
  const text = (before || after).replace(NO_CENTS, (_, start) => `${start}00`);
  if (thousandsMark(text) === GROUP_MARK && ENTRY_DECIMALS === 2) return numberFrom(text.replace(/\D/g, ""), "");
  return parseNumber(text, example);
}

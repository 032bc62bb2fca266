// Sentences, from the words of the page's language. A word is never read as HTML.

const PLACEHOLDER = /\{([a-z_]+)\}/; // as in words.py
const LOCALES = [data.language, "en"]; // the second serves if the browser does not know the first
const LISTS = {
  and: new Intl.ListFormat(LOCALES, { type: "conjunction" }),
  or: new Intl.ListFormat(LOCALES, { type: "disjunction" }),
};
const PLURALS = new Intl.PluralRules(LOCALES, { maximumFractionDigits: 2 });

const byId = (id) => document.getElementById(id);

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

/** The text of a key, in parts, with its placeholders filled in. A value is text or an element; `count` is a number. */
function phrase(key, values = {}) {
  let text = data.words[key];
  if (typeof text !== "string") text = text[PLURALS.select(values.count)] ?? text.other;
  const filling = (name) => (name === "count" ? digits(values.count, 2) : values[name]);
  return text.split(PLACEHOLDER).flatMap((part, place) => (place % 2 ? filling(part) : part));
}

/** As `phrase`, where all is plain text. */
function say(key, values) {
  return phrase(key, values).join("");
}

/** Joins sentences, and skips those that are empty. */
function prose(...sentences) {
  return sentences.filter(Boolean).join(say("page.between_sentences"));
}

/** "a, b and c", or "a, b or c". */
function listed(parts, joiner = "and") {
  return LISTS[joiner].format(parts);
}

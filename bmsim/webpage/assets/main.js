// Keeping the answer in step with the form, the address and the window.

let form; // as last read: its situation and its faults

function showReasons() {
  const { situation, faults } = form;
  byId("reasons").hidden = faults.length > 0 || !situation.kind.points; // a claim that does not count has no chart
  if (byId("reasons").hidden) return;
  byId("year").hidden = isForced(situation);
  showPremiums(situation);
  if (!isForced(situation)) showYear(situation, advise(situation));
}

function update() {
  showQuestion();
  showKindNote();
  form = readForm();
  const { situation, faults } = form;
  if (faults.length) showPartialAnswer(situation, faults);
  else showAnswer(situation, advise(situation));
  showReasons();
  showAssumptions(situation);
}

function openAddress() {
  readAddress();
  update();
}

/** On a phone the answer lies under the keypad. This closes that, and goes to the answer or to what holds it up. */
function goToAnswer() {
  const faulty = [...document.querySelectorAll("[aria-invalid=true]")].find((field) => field.offsetParent);
  if (faulty && !isSettledByKind(form.situation)) {
    faulty.focus();
    faulty.scrollIntoView({ block: "center" });
  } else {
    byId("answer").focus();
    byId("answer").scrollIntoView({ block: "nearest" });
  }
}

byId("form").addEventListener("input", (event) => {
  noteEntry(event.target.name || event.target.id);
  update();
  writeAddress(addressOf(form.situation));
});
byId("form").addEventListener("keydown", (event) => {
  // On a Japanese keyboard, Enter also confirms the characters that are being composed.
  if (event.key === "Enter" && event.target.tagName === "INPUT" && !event.isComposing) goToAnswer();
});
byId("show-answer").addEventListener("click", goToAnswer);
// What is typed replaces the level, where 11 after a 1 would give another.
byId("level").addEventListener("focus", () => byId("level").select());
addEventListener("hashchange", openAddress);
addEventListener("resize", showReasons);

setUpForm();
openAddress();

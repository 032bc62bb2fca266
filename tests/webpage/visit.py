"""A page as its reader meets it, in either browser."""

from urllib.parse import parse_qsl, urlencode, urlsplit

PHONE = {"width": 360, "height": 640}
DESKTOP = {"width": 1280, "height": 720}

_FOLLOW = """address => new Promise(done => {
    addEventListener("hashchange", () => done(), {once: true});
    if (location.hash.slice(1) === address) dispatchEvent(new Event("hashchange"));
    else location.replace("#" + address);
})"""

_TIDY = """() => {
    document.querySelectorAll("details").forEach(part => part.open = false);
    document.activeElement.blur();
    scrollTo(0, 0);
}"""

# A field is named by its id, or by a part of the label that the reader sees.
_FIND = """name => {
    const labels = [...document.querySelectorAll("label, legend")].filter(label => label.checkVisibility());
    const found = labels.filter(label => label.textContent.includes(name));
    const field = document.getElementById(name) ?? (found.length === 1 && (found[0].control ?? found[0].parentElement));
    if (!field || !field.checkVisibility()) throw new Error(`no one field is shown for ${name}`);
    return field;
}"""


class Visit:
    def __init__(self, tab):
        self.tab = tab

    def _on_field(self, name, function, argument=None):
        return self.tab.evaluate(f"([name, argument]) => ({function})(({_FIND})(name), argument)", [name, argument])

    def _on(self, selector, function):
        return self.tab.evaluate(f"selector => ({function})(document.querySelector(selector))", selector)

    # What the reader does

    def open(self, file, address, screen):
        """Loading is dear, so a page that is open already is only tidied and given the new address."""
        if self.tab.evaluate("() => ({width: innerWidth, height: innerHeight})") != screen:
            self.tab.set_viewport_size(screen)
        if self.tab.evaluate("() => location.href").partition("#")[0] == file:
            self.tab.evaluate(_TIDY)
            self.tab.evaluate(_FOLLOW, address)
        else:
            self.tab.goto(f"{file}#{address}")

    def follow(self, **entries):
        self.tab.evaluate(_FOLLOW, urlencode({key.rstrip("_"): value for key, value in entries.items()}))

    def reload(self):
        self.tab.reload()

    def type(self, name, text):
        """Types over what a field holds, key by key."""
        self._on_field(name, "field => { field.focus(); field.select(); }")
        if text:
            self.tab.keyboard.type(text)
        else:
            self.tab.keyboard.press("Backspace")

    def put(self, name, value):
        """Pastes into a field, or picks from its list, at one go."""
        self._on_field(
            name,
            """(field, value) => {
                if (field.options) field.selectedIndex = [...field.options].findIndex(o => o.text === value);
                else field.value = value;
                field.dispatchEvent(new Event("input", {bubbles: true}));
            }""",
            value,
        )

    def tap(self, selector, scroll=True):
        """Clicks where an element is, so that it fails if the element is covered."""
        if scroll:
            self._on(selector, "element => element.scrollIntoView({block: 'center'})")
        self._wait_until_drawn()
        box = self._on(selector, "element => element.getBoundingClientRect().toJSON()")
        self.tab.mouse.click(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
        self._wait_until_drawn()

    def _wait_until_drawn(self):
        """A click lands on what was last drawn, and what it does may take a frame. No finger is as quick as a test."""
        self.tab.evaluate("() => new Promise(done => requestAnimationFrame(() => requestAnimationFrame(() => done())))")

    def open_tables(self):
        self.tab.evaluate("() => document.querySelectorAll('details').forEach(part => part.open = true)")

    # What the reader sees

    def address(self):
        fragment = urlsplit(self.tab.evaluate("() => location.href")).fragment
        return dict(parse_qsl(fragment, keep_blank_values=True))

    def value(self, name):
        return self._on_field(name, "field => field.value")

    def options(self, name):
        return self._on_field(name, "field => [...field.options].map(option => option.text)")

    def entries(self):
        """What each field that is shown holds."""
        return self.tab.evaluate(
            """() => Object.fromEntries([...document.querySelectorAll("input, select")]
                .filter(field => field.checkVisibility())
                .map(field => [field.id, field.type === "radio" ? field.checked : field.value]))"""
        )

    def message(self, name):
        """What is shown beside a field that is marked as wrong, and read out with it."""
        return self._on_field(
            name,
            """field => field.ariaInvalid === "true"
                ? document.getElementById(field.getAttribute("aria-describedby").split(" ")[0]).innerText : ''""",
        )

    def decision(self):
        return self._on("#answer", "answer => answer.dataset.decision")

    def number(self, name):
        found = self._on(f"[data-{name}]", f"element => element?.dataset.{name}")
        return None if found is None else float(found)

    def text(self, selector="[role=status]"):
        """With every kind of space as a plain one."""
        return " ".join(self._on(selector, "element => element.innerText").split())

    def count(self, selector):
        """How many such elements are shown."""
        shown = "selector => [...document.querySelectorAll(selector)].filter(each => each.checkVisibility()).length"
        return self.tab.evaluate(shown, selector)

    def is_in_sight(self, selector):
        return self._on(
            selector,
            """element => {
                const box = element.getBoundingClientRect();
                return box.height > 0 && box.top >= 0 && box.bottom <= innerHeight;
            }""",
        )

    def fits(self):
        """Whether nothing runs off the side of the screen."""
        return self.tab.evaluate("() => document.documentElement.scrollWidth <= innerWidth")

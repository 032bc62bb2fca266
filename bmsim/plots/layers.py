"""Figures that are laid over each other on the same axes, under one title and with one legend.

Each call of a plot is a `Layer`. It states its *facts*, such as "under optimal" and "at time 2". Those that all layers
share go into the title. Those that differ go into the legend, unless the user gave the layer a label.
"""

import textwrap
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from bmsim.errors import DataWarning, warn_caller
from bmsim.plots.canvas import axes, colours, legend, short
from bmsim.plots.fonts import add_fallbacks

_STORE = "_bmsim_layers"  # the attribute of the axes that holds its layers

# What fits beside and above axes of the usual size, in lines and in letters.
_LEGEND_LINES = 22
_LEGEND_WIDTH = 36
_TITLE_WIDTH = 52
_X_NAME_WIDTH = 54
_Y_NAME_WIDTH = 44


class _LegendEntry(NamedTuple):
    artist: Any
    text: str
    says_whose: bool  # whether the layer's label follows the text


class Layer:
    """One call's drawing. Make it, draw on its `ax`, `name` what the legend is to explain, and `finish`."""

    def __init__(self, ax: Axes | None, label: object = None) -> None:
        self.ax = axes(ax)
        self.label = None if label is None else short(label, 2 * _LEGEND_WIDTH)
        self._there_before = self._artists()
        # Axes that were cleared keep the attribute, but have lost the artists.
        self.below: list[Layer] = [layer for layer in getattr(self.ax, _STORE, []) if layer.drawn & self._there_before]
        # What later layers must know to line up with the first, such as the place of each level.
        self.shared: dict[str, Any] = self.below[0].shared if self.below else {}
        self.drawn: set[int] = set()
        self.entries: list[_LegendEntry] = []
        self.common_entries: dict[str, Any] = {}
        self._covers = False

    def _artists(self) -> set[int]:
        ax = self.ax
        return set(map(id, [*ax.lines, *ax.collections, *ax.patches, *ax.texts, *ax.containers]))

    def colours(self, count: int) -> Sequence[Any]:
        return colours(count, self.ax)

    def name(self, artist: Any, text: str, common: bool = False) -> None:
        """Give the artist a line in the legend. A `common` one means the same in all layers, and stands there once."""
        if common:
            self.common_entries.setdefault(text, artist)
        else:
            self.entries.append(_LegendEntry(artist, text, says_whose=True))

    def subheading(self, text: str) -> None:
        self.entries.append(_LegendEntry(Line2D([], [], linestyle=""), f"\n{text}", says_whose=False))

    def cover(self) -> None:
        """This layer fills the axes with colour, so nothing can be seen through it."""
        if self.below:
            warn_caller("this figure fills its axes, and hides the one that is there. Give it its own.", DataWarning)
        self.below = []
        self.shared = {}
        self._covers = True

    def say_instead(self, text: str) -> None:
        """Explain why there is nothing to draw."""
        height = 0.5 - 0.07 * len(self.below)
        self.ax.text(0.5, height, text, transform=self.ax.transAxes, ha="center", va="center", color="0.35")

    def finish(
        self, subject: str, facts: Sequence[str] = (), *, x: str, y: str, heading: str = "", **options: Any
    ) -> Axes:
        """Write the title, the names of the axes and the legend anew, so that they are true of every layer."""
        self.subject = subject
        self.facts = [fact for fact in facts if fact]
        self.x = x
        self.y = y
        self.heading = heading
        self.drawn = self._artists() - self._there_before
        layers = [*self.below, self]
        setattr(self.ax, _STORE, layers)

        shared_facts = [fact for fact in self.facts if all(fact in layer.facts for layer in layers)]
        title = f"{_joined((layer.subject for layer in layers), '; ')} {', '.join(shared_facts)}".strip()
        if self._covers and self.label:
            title = f"{self.label}: {title}"
        self.ax.set_title(_wrapped(title, _TITLE_WIDTH))
        self.ax.set_xlabel(_wrapped(_joined((layer.x for layer in layers), "\n"), _X_NAME_WIDTH))
        self.ax.set_ylabel(_wrapped(_joined((layer.y for layer in layers), "\n"), _Y_NAME_WIDTH))

        handles, texts = _legend_of(self.ax, layers, shared_facts)
        if handles:
            headings = _joined((layer.heading for layer in layers), "\n")
            _fit_legend(self.ax, headings, handles, texts, options)
        else:
            add_fallbacks(self.ax)
        return self.ax

    def distinction(self, shared_facts: Sequence[str]) -> str:
        """What sets this layer apart from the others."""
        if self.label is not None:
            return "" if self._covers else self.label
        return ", ".join(fact for fact in self.facts if fact not in shared_facts)


def _legend_of(ax: Axes, layers: list[Layer], shared_facts: list[str]) -> tuple[list[Any], list[str]]:
    """The handles and texts of every layer, and then of whatever the user has drawn and labelled."""
    distinctions = [layer.distinction(shared_facts) for layer in layers]
    if _is_ambiguous(layers, distinctions):
        distinctions = [f"{text} layer {number}".strip() for number, text in enumerate(distinctions, start=1)]

    named = []
    common: dict[str, Any] = {}
    for layer, distinction in zip(layers, distinctions, strict=True):
        for entry in layer.entries:
            named.append((entry.artist, _joined([entry.text, distinction], ", ") if entry.says_whose else entry.text))
        common = layer.common_entries | common
    named += [(artist, text) for text, artist in common.items()]
    for artist, text in named:
        artist.set_label(text)  # for a user who places the legend anew

    ours = set().union(*(layer.drawn for layer in layers))
    for artist, text in zip(*ax.get_legend_handles_labels(), strict=True):
        if id(artist) not in ours:
            named.append((artist, text))
    return [artist for artist, _ in named], [text for _, text in named]


def _is_ambiguous(layers: list[Layer], distinctions: list[str]) -> bool:
    """Whether two layers would have a line of the legend in common."""
    lines = [
        line
        for layer, distinction in zip(layers, distinctions, strict=True)
        for line in {(entry.text, distinction) for entry in layer.entries if entry.says_whose}
    ]
    return len(set(lines)) < len(lines)


def _fit_legend(ax: Axes, heading: str, handles: list[Any], texts: list[str], options: dict[str, Any]) -> None:
    """However many and long the texts, the legend stays within the figure, and leaves the axes their room."""
    texts = [_wrapped(text, _LEGEND_WIDTH) for text in texts]
    widest = max(len(line) for text in texts for line in text.split("\n"))
    lines = sum(text.count("\n") + 1 for text in texts)
    room = _LEGEND_LINES - len(heading.splitlines())
    columns = 2 if lines > room and widest < _LEGEND_WIDTH / 2 else 1

    left_out = 0
    while lines > columns * room:
        lines -= texts.pop().count("\n") + 1
        handles.pop()
        left_out += 1
    if left_out:
        handles[-1] = Line2D([], [], linestyle="")
        texts[-1] = f"and {left_out + 1} more"
    spacing = 0.3 if lines > 0.7 * columns * room else 0.5
    legend(ax, heading or None, handles=handles, labels=texts, ncols=columns, labelspacing=spacing, **options)


def _joined(texts: Iterable[str], separator: str) -> str:
    """Each text once, in order."""
    return separator.join(dict.fromkeys(text for text in texts if text))


def _wrapped(text: str, width: int) -> str:
    """Words stay whole, since a break could part a dollar sign from its escape."""
    lines = text.split("\n")
    return "\n".join(textwrap.fill(line, width, break_long_words=False, break_on_hyphens=False) for line in lines)

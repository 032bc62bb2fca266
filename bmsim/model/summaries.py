"""Scenarios and scales in a few lines, for a notebook or a prompt."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

_MOST_CLASSES = 8  # lines, so that a summary fits a notebook's cell


def brief(value: Any) -> str:
    """A table of a scenario, or a value in one."""
    if isinstance(value, Mapping):
        named = [str(value[key]) for key in ("law", "kind") if key in value]
        return ", ".join(
            [*named, *(f"{key} {brief(item)}" for key, item in value.items() if key not in ("law", "kind"))]
        )
    if isinstance(value, np.ndarray) or (isinstance(value, list | tuple) and len(value) > _MOST_CLASSES):
        return f"({len(value):,} entries)"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(brief, value))}]"
    if hasattr(value, "dist"):
        return f"scipy's {value.dist.name}"
    return f"{value:.6g}" if isinstance(value, float) else getattr(value, "__name__", str(value))


def class_lines(classes: Sequence[Mapping[str, Any]]) -> list[str]:
    """A line a class. Of many, the first and the last few."""
    half = _MOST_CLASSES // 2
    shown = classes if len(classes) <= _MOST_CLASSES else [*classes[:half], *classes[-half:]]
    width = max(len(c["name"]) for c in shown)
    lines = [f"  {c['name']:<{width}}  {brief({k: v for k, v in c.items() if k != 'name'})}" for c in shown]
    return lines if shown is classes else [*lines[:half], f"  ... {len(classes) - 2 * half:,} more", *lines[half:]]


def scale_summary(data: Mapping[str, Any]) -> str:
    classes = data["classes"]
    levels = len({c.get("level", c["name"]) for c in classes})
    size = f"{len(classes):,} classes" + (f" on {levels:,} levels" if levels < len(classes) else "")
    terms = brief({key: value for key, value in data.items() if key != "classes"})
    return "\n".join([f"Scale of {size}: {terms}", *class_lines(classes)])


def scenario_summary(data: Mapping[str, Any]) -> str:
    claims = dict(data["claims"])
    kinds = claims.pop("kinds", ())
    tables = {"start": data["start"], **claims}
    tables |= {key: data[key] for key in ("utility", "portfolio") if key in data}
    terms = brief({key: data[key] for key in ("horizon", "income", "interest", "lapse") if data.get(key)})
    lines = [f"Scenario: {terms}", *(f"  {key:<10}{brief(value)}" for key, value in tables.items())]
    if kinds:
        lines += [
            "Kinds of claim:",
            *class_lines([{k: v for k, v in kind.items() if v is not False} for kind in kinds]),
        ]
    if "scale" in data:
        return "\n".join([*lines, scale_summary(data["scale"])])
    return "\n".join([*lines, "Classes with a clock:", *class_lines(data["classes"])])

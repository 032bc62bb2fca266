"""Where results go, and how things are timed."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib
import pandas as pd
from matplotlib.figure import Figure

ROOT = Path(__file__).parent.parent
matplotlib.rcParams.update({"axes.grid": True, "grid.alpha": 0.25, "legend.frameon": False})
matplotlib.rcParams.update({"axes.spines.top": False, "axes.spines.right": False, "axes.axisbelow": True})


def save_table(table: pd.DataFrame, name: str, show: bool = True) -> None:
    table.to_csv(ROOT / "data" / "studies" / f"{name}.csv", index=False, float_format="%.7g", lineterminator="\n")
    if show:
        print(table.to_string(index=False), end="\n\n")


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def save_figure(figure: Figure, name: str) -> None:
    figure.savefig(ROOT / "docs" / "figures" / f"{name}.png", dpi=110)


def timed(job: Callable[[], Any]) -> tuple[float, Any]:
    started = time.perf_counter()
    result = job()
    return time.perf_counter() - started, result

"""Speed and memory, as ratios from one run: `python -m studies.benchmark [PART]...`. All take 20 to 30 minutes.

The jobs in a ratio take turns, several times over, and the ratio is the median over the turns. So a machine
whose speed drifts affects both sides alike. Everything is compiled first.
"""

import platform
import sys

import bmsim
from studies.benchmark import commands, release, simulation, size, solver

PARTS = (
    *(commands.commands, commands.large_scales, commands.start_up),
    *(simulation.throughput, simulation.options, simulation.scaling, simulation.sobol, simulation.martingale),
    *(solver.solving, solver.searching, solver.lasting, solver.kinds, release.against_the_last_release),
    *(size.reading, size.memory),
)


def met(figure: float, target: str) -> str:
    match target.split():
        case ["<=", bound]:
            good = figure <= float(bound)
        case [">=", bound]:
            good = figure >= float(bound)
        case [low, "to", high]:
            good = float(low) <= figure <= float(high)
        case _:
            return ""
    return "yes" if good else "NO"


if __name__ == "__main__":
    print(f"{platform.platform()}, Python {platform.python_version()}, bmsim {bmsim.__version__}")
    print("\n| measure | figure | target | met |\n|---|--:|---|---|")
    for part in (part for part in PARTS if part.__name__ in sys.argv[1:] or not sys.argv[1:]):
        for name, figure, target in part():
            print(f"| {name} | {float(f'{figure:.3g}'):,g} | {target} | {met(figure, target)} |", flush=True)

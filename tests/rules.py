"""Two national rules with memory, written as their sources state them."""

import bmsim

# Changes of the premium in per cent for the grades 1 to 20, without and with a recent accident.
JAPANESE_RATES = (
    (108, 63, 38, 7, -2, -13, -27, -38, -44, -46, -48, -50, -51, -52, -53, -54, -55, -56, -57, -63),
    (108, 63, 38, 7, -2, -13, -14, -15, -18, -19, -20, -22, -24, -25, -28, -32, -44, -46, -50, -51),
)


def french_move(state, reports):
    """The coefficient in per cent, and the clean years that the rules remember."""
    percent, clean = state
    if reports == 0 and percent == 50:
        return 50, min(clean + 1, 3)
    if reports == 0:
        lower = max(percent * 95 // 100, 50)
        return (min(lower, 100), 0) if clean or lower <= 100 else (lower, 1)
    for _ in range(reports - (state == (50, 3))):
        percent = min(percent * 125 // 100, 350)
    return percent, 0


def france():
    def level(state):
        return f"{state[0] / 100:.2f}"

    def name(state):
        return level(state) + (f"/{state[1]}" if state[1] else "")

    return bmsim.Scale.from_function(
        (100, 0), french_move, lambda state: state[0] / 100, base_premium=600, name=name, level=level
    )


def japanese_move(state, reports):
    grade, counter = state
    return max(grade - 3 * reports, 1) if reports else min(grade + 1, 20), min(max(counter - 1, 0) + 3 * reports, 6)


def japan():
    return bmsim.Scale.from_function(
        (6, 0),
        japanese_move,
        lambda state: (100 + JAPANESE_RATES[state[1] > 0][state[0] - 1]) / 100,
        base_premium=600,
        name=lambda state: f"{state[0]}/{state[1]}" if state[1] else state[0],
        level=lambda state: state[0],
    )

"""The one kernel that takes a whole block from its start to its end, for barriers that are tables.

It works on a *tile* of paths at a time, through all their rounds, so that their ledger stays in the fastest cache.
numba compiles it anew for each set of arguments that are None, and leaves out the steps that need them. So a run
pays nothing for what it does not use.
"""

from bmsim.arrays import Floats, Ints, Records
from bmsim.compiled import kernel
from bmsim.model.states import Rules
from bmsim.simulation.clean_years import CleanYears
from bmsim.simulation.histories import Histories, Losses
from bmsim.simulation.ledger import Initial, Thinned, advance, close_paths, keep_or_report, open_paths, thin
from bmsim.simulation.lookup import Lookup, look_up, set_ceilings
from bmsim.simulation.lows import Dips, Lows, watch_dips, watch_losses

TILE = 256  # paths. Their ledger takes 16 KB, which is half of a usual first-level cache


@kernel
def replay_tiles(
    rules: Rules,
    years: CleanYears | None,  # on a scale
    initial: Initial,
    histories: Histories,
    table: Lookup,
    for_wealth: Initial | None,  # `initial` again, if the table depends on wealth
    thinned: Thinned,  # is not used unless the candidates have marks
    dips: Dips | None,  # with `lows`, if the least wealth is wanted
    lows: Lows | None,
    listed: Ints,  # scratch space for one tile
    ledger: Records,  # for all paths; or for one tile, and then it serves each in turn
    wealth: Floats,
    totals: Floats,
) -> None:
    first = histories.first
    time, size, kind, discount, mark = histories.losses
    for place in range(0, histories.paths, TILE):
        paths = min(TILE, histories.paths - place)
        tile = ledger[place % ledger.size :][:paths]
        open_paths(rules, initial, tile)
        if lows is not None:
            tile_lows = Lows(lows.least[place:], lows.watched_to[place:])

        for r in range(first.size - 1):
            begin = first[r] + place
            stop = min(begin + TILE, first[r + 1])
            if stop <= begin:  # no path of this tile has so many losses
                break
            losses = Losses(time[begin:stop], size[begin:stop], kind[begin:stop], discount[begin:stop], mark)
            if lows is not None:
                watch_dips(rules, years, initial, dips, tile, losses.time, tile_lows)  # type: ignore[arg-type]
            advance(rules, years, tile, listed, losses.time)
            in_doubt = set_ceilings(table.ceiling, tile, listed, losses)
            if table.report_costs.size:
                look_up(rules, table, for_wealth, tile, listed, in_doubt, losses)
            if mark.size:
                thin(rules.risk, tile, losses.size, mark[begin:stop], Thinned(thinned.size, thinned.losses[place:]))
                losses = Losses(losses.time, thinned.size, losses.kind, losses.discount, mark)
            keep_or_report(rules, tile, listed, losses)
            if lows is not None:
                watch_losses(rules, initial, dips, tile, losses, tile_lows)  # type: ignore[arg-type]

        end = histories.end[place : place + paths]
        if lows is not None:
            watch_dips(rules, years, initial, dips, tile, end, tile_lows)  # type: ignore[arg-type]
        advance(rules, years, tile, listed, end)
        close_paths(rules, initial, tile, end, wealth[place:], totals)

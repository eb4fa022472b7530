"""A row of units below or above the header."""

import re
from collections.abc import Mapping, Sequence

from jaxrl_mpc.logs.layout.headings import UNIT_WORDS, key
from jaxrl_mpc.logs.log import LogError
from jaxrl_mpc.logs.rows import Row, UnalignedRow
from jaxrl_mpc.logs.units import converts, is_unit


def stated_units(
    above: Sequence[Row], below: Sequence[Row], wanted: Mapping[int, str]
) -> dict[int, str]:
    """Units by column, from the rows around the header. `wanted` has the signals' own."""
    for distance, row in [*((0, row) for row in below), *enumerate(reversed(above), 1)]:
        cells = {index: _bare(cell) for index, cell in enumerate(row) if cell.strip()}
        label = key(cells.get(min(cells, default=0), ""))
        if labelled := label in UNIT_WORDS:
            del cells[min(cells)]
        # A line of dashes under the header is no row of units.
        words = {k: cell for k, cell in cells.items() if re.search(r"[^\d\s.,=-]", cell)}
        fitting = sum(converts(cell, wanted[k]) for k, cell in words.items() if k in wanted)
        known = sum(map(is_unit, words.values()))
        mostly = known > max(len(words) / 2, 1)
        if distance == 0:
            found = fitting or mostly or (labelled and words)
        elif labelled:
            found = fitting or mostly or label == "yunitlabel"
        else:
            found = distance == 1 and mostly and not isinstance(row, UnalignedRow)
        if found and isinstance(row, UnalignedRow):
            raise LogError(
                f"its row of units, {' '.join(row)[:60]!r}, does not have one for each column; "
                "write - for a column without a unit"
            )
        if found:
            return {
                index: unit
                for index, unit in cells.items()
                if unit.strip("-") or (unit and converts("-", wanted.get(index, "s")))
            }
    return {}


def _bare(cell: str) -> str:
    cell = re.sub(r"^(?:#|//|%(?=\s+[\w\[(]))\s*", "", cell.strip())
    return cell[1:-1].strip() if cell[:1] in ("[", "(") and cell[-1] in "])" else cell

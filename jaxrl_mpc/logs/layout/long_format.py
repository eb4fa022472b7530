"""The long format, in which each row has a time, a tag and its value."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxrl_mpc.logs.layout import headings, quality_columns
from jaxrl_mpc.logs.layout.headings import Column, column_at, first_named, key, matches
from jaxrl_mpc.logs.layout.quality_columns import QualityColumn
from jaxrl_mpc.logs.numbers import is_number
from jaxrl_mpc.logs.reading import ReadContext
from jaxrl_mpc.logs.rows import Row, cells_in

_TAG_WORDS = (
    *("tagname", "tag", "varname", "tagpath", "variable", "signal", "field", "pointname", "point"),
    *("nodeid", "sensor", "channel", "parameter", "metric", "item", "name", "key", "tagid"),
    *("sensorid", "tagindex", "id"),
)


class LongColumns(NamedTuple):
    """The columns of the long format.

    `score` exceeds that of a wide header with one signal, and grows with each signal found.
    """

    tag: Column
    value: Column
    unit: Column | None
    quality: QualityColumn | None
    score: float


def find_columns(cells: Row, below: Sequence[Row], context: ReadContext) -> LongColumns | None:
    """Return the columns of the long format, if `cells` is its header."""
    if sum(bool(cell.strip()) for cell in cells) < 2 or len(cells) < 3:
        return None
    names = [(context.heading(signal), signal.unit) for signal in context.signals]
    counts = []
    for index in range(len(cells)):
        tags = list(dict.fromkeys(cells_in(below, index)))
        counts.append(sum(bool(matches(tags, *name)) for name in names))
    # A file that is sorted by tag may begin with tags that are not wanted.
    tag = first_named(cells, _TAG_WORDS)
    if max(counts) > (counts[tag.index] if tag else 0):
        tag = column_at(cells, counts.index(max(counts)))
    if tag is None:
        return None

    rest = ["" if index == tag.index else cell for index, cell in enumerate(cells)]
    unit, rating = first_named(rest, headings.UNIT_WORDS), first_named(rest, quality_columns.WORDS)
    time_words = *headings.TIME_WORDS, key(context.settings.tag("time").name or "time")
    timed = [
        index
        for index, cell in enumerate(rest)
        if key(cell).startswith(time_words)
        or key(cell) in ("t", "ts", "date")
        or any(re.search(r"\d:\d\d", x) for x in cells_in(below[:10], index))
    ]
    value = first_named(rest, headings.VALUE_WORDS)
    if value is None and max(counts):
        known = {*timed, *(column.index for column in (tag, unit, rating) if column)}
        numeric = [
            index
            for index, cell in enumerate(cells)
            if index not in known and cell.strip() and any(map(is_number, cells_in(below, index)))
        ]
        value = column_at(cells, numeric[0]) if len(numeric) == 1 else None
    if value is None or not set(timed) - {value.index}:
        return None
    quality = rating and QualityColumn(rating, key(rating.heading), certain=True)
    return LongColumns(tag, value, unit, quality, 1.5 + max(counts))

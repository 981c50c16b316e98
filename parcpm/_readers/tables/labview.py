"""LabVIEW measurement files (.lvm): headers before each segment, and times given by a step."""

from collections.abc import Iterable, Iterator, Sequence

from parcpm._readers.sources.rows import Batch, EvenLines, Row
from parcpm._readers.values.cells import PLAIN, as_float

X_VALUE = "X_Value"
_SEGMENT_STARTS = ("Channels", "Notes", "Test_Name", "***Start_Special***")


def is_labview(head: Sequence[Row]) -> bool:
    return head[0][1][0].startswith("LabVIEW Measurement") and heading_row(head) is not None


def heading_row(head: Sequence[Row]) -> int | None:
    return next((index for index, row in enumerate(head) if row[1][0] == X_VALUE), None)


def header_numbers(head: Sequence[Row], key: str, columns: Sequence[int]) -> set[float]:
    """The distinct numbers that the first header gives `columns` under a key such as Delta_X."""
    cells = next((cells for _, cells, _ in head if cells[0] == key), [])
    given = [cells[column] for column in columns if column < len(cells)]
    return {as_float(cell) for cell in map(str.strip, given) if PLAIN.fullmatch(cell)}


def without_headers(batches: Iterable[Batch], starts: list[int]) -> Iterator[Batch]:
    """The batches without the segments' headers. Appends each header's first line to `starts`."""
    in_header = False
    for batch in batches:
        if isinstance(batch, EvenLines):
            yield [] if in_header else batch
            continue
        kept = []
        for row in batch:
            first = row[1][0]
            if first in _SEGMENT_STARTS and not in_header:
                in_header = True
                starts.append(row[0])
            if not in_header:
                kept.append(row)
            elif first in (X_VALUE, "***End_of_Header***", "***End_Special***"):
                in_header = False
        yield kept

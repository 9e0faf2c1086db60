"""How much cjax agrees to read."""

from .._errors import DataError

MOST_ROWS = 10_000_000
MOST_OCCASIONS = 5_000
MOST_COLUMNS = 16_384
MOST_CELLS = 500_000_000
MOST_BYTES = 2**31
MOST_UNPACKED = 2**28


def require_within(source: object, found: float, most: int, what: str) -> None:
    if found > most:
        remedy = {
            "occasions": "Pool occasions, or check that the histories are what was read.",
            "bytes when unpacked": "Save the table as plain CSV.",
        }.get(what, "Merge equal histories and give their counts, or split the data.")
        raise DataError(f"{source} has more than {most:,} {what}, which is the limit. {remedy}")

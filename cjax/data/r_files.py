"""R's `.rda` and `.rds` files. They are parsed as data, and nothing in them is run."""

import io
import warnings
from typing import Any

import pandas as pd

from .._errors import DataError, choices, listing


def frames_of(content: bytes, source: str) -> dict[str, pd.DataFrame]:
    """The data frames in a file, by name. That of an `.rds` has none."""
    import rdata

    try:
        with warnings.catch_warnings():
            # It warns of classes that it reads as plain lists, and of guessing the kind of file.
            warnings.simplefilter("ignore")
            classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": _dates, "POSIXct": _moments}
            found = rdata.conversion.convert(rdata.parser.parse_file(io.BytesIO(content)), classes)
    except Exception as error:
        raise DataError(
            f"{source} cannot be read as R data ({type(error).__name__}). Save the frame alone "
            "with saveRDS, or write it with write.csv."
        ) from None
    named = found if isinstance(found, dict) else {"": found}
    return {str(k): x.rename(columns=str) for k, x in named.items() if isinstance(x, pd.DataFrame)}


def _dates(days: Any, _: Any) -> Any:
    return pd.to_datetime(days, unit="D")


def _moments(seconds: Any, attributes: Any) -> Any:
    """On the clock of their own time zone, if they name one."""
    zone = str(next(iter(attributes.get("tzone", ())), "")) or "UTC"
    return pd.to_datetime(seconds, unit="s", utc=True).tz_convert(zone).tz_localize(None)


def frame_of(content: bytes, source: str, name: str | int | None) -> pd.DataFrame:
    """The frame that is named, or the only one, or the only one with `ch`."""
    frames = frames_of(content, source)
    if name is not None and str(name) not in frames:
        raise DataError(f"{source} has no frame {name!r}. {choices(name, frames)}")
    likely = [k for k, frame in frames.items() if "ch" in map(str.lower, frame.columns)]
    names = [str(name)] if name is not None else likely or list(frames)
    if not names:
        raise DataError(f"{source} holds no data frame. Save one that has a column ch.")
    if len(names) > 1:
        raise DataError(f"{source} holds the frames {listing(names)}. Name one with sheet=.")
    frame = frames[names[0]].copy()
    for k, (_, column) in enumerate(frame.items()):
        if not isinstance(column.dtype, pd.CategoricalDtype) and hasattr(column.dtype, "na_value"):
            # Nullable types become the plain ones that a text file gives.
            values = column.astype(object).where(column.notna(), float("nan")).tolist()
            frame.isetitem(k, pd.Series(values, frame.index))
    numbered = list(map(str, frame.index)) == [str(k + 1) for k in range(len(frame))]
    return frame.reset_index(drop=True) if numbered else frame

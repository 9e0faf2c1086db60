"""R's `.rda` and `.rds` files. They are parsed as data, and nothing in them is run."""

import io
import warnings

import pandas as pd

from .._errors import DataError


def frames_of(content: bytes, source: str) -> dict[str, pd.DataFrame]:
    """The data frames in a file, by name. That of an `.rds` has none."""
    import rdata

    try:
        with warnings.catch_warnings():
            # It warns of classes that it reads as plain lists, and of guessing the kind of file.
            warnings.simplefilter("ignore")
            found = rdata.conversion.convert(rdata.parser.parse_file(io.BytesIO(content)))
    except Exception as error:
        raise DataError(
            f"{source} cannot be read as R data ({type(error).__name__}). Save the frame again "
            "with saveRDS, or write it with write.csv."
        ) from None
    named = found if isinstance(found, dict) else {"": found}
    return {str(k): x.rename(columns=str) for k, x in named.items() if isinstance(x, pd.DataFrame)}

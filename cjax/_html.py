"""Results in a notebook. Whatever came from the user is escaped."""

from collections.abc import Iterable, Mapping
from html import escape

import pandas as pd


def notebook(heading: str, notes: Iterable[str], tables: Mapping[str, pd.DataFrame]) -> str:
    # The class keeps MathJax from reading dollar signs.
    first, *rest = map(escape, heading.split("\n"))
    parts = [
        f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{first}</b>',
        *(f"<br>{x}" for x in rest),
    ]
    parts += [
        "</p>",
        *(
            f'<p style="border-left:3px solid #d1782b;padding-left:.6em">{escape(x)}</p>'
            for x in notes
        ),
    ]
    for title, table in tables.items():
        shown = table.to_html(
            index=False, max_rows=24, na_rep="-", float_format="{:.4g}".format, border=0
        )
        parts += [f"<p><b>{escape(title)}</b></p>", shown]
    return "".join([*parts, "</div>"])

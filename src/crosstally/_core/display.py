"""Summaries, as text and as HTML."""

import html
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

_ROWS_SHOWN = 40


@dataclass(frozen=True)
class Summary:
    """A heading, named figures, tables and closing sentences."""

    heading: str
    figures: dict[str, str] = field(default_factory=dict)
    tables: Sequence["pd.DataFrame"] = ()
    notes: Sequence[str] = ()

    def text(self) -> str:
        width = max(map(len, self.figures), default=0)
        figures = (f"  {name:<{width}}  {text}" for name, text in self.figures.items())
        tables = (
            table.to_string(index=False, float_format=format_number, max_rows=_ROWS_SHOWN) for table in self.tables
        )
        return "\n".join([self.heading, *figures, *tables, *self.notes])

    def html(self) -> str:
        import pandas as pd

        parts = [f"<p><strong>{html.escape(self.heading)}</strong></p>"]
        if self.figures:
            parts.append(pd.Series(self.figures).to_frame().to_html(header=False, escape=True))
        for table in self.tables:
            parts.append(table.to_html(index=False, float_format=format_number, max_rows=_ROWS_SHOWN, escape=True))
        parts += [f"<p>{html.escape(note)}</p>" for note in self.notes]
        # The classes keep a notebook from reading dollar signs in labels as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def format_number(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)

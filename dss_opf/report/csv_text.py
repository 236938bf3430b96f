"""A DataFrame as CSV that a spreadsheet opens safely."""

from __future__ import annotations

import codecs
import io
import re

import numpy as np
import pandas as pd

from dss_opf import text

_NEEDS_QUOTES = re.compile('[",\r\n]')


def csv_bytes(frame: pd.DataFrame) -> bytes:
    """The frame's columns, after any named index, with every digit and no formula."""
    import pyarrow
    import pyarrow.csv

    if any(frame.index.names):
        frame = frame.reset_index()
    columns, quoted = [], False
    for at in range(frame.shape[1]):
        values = frame.iloc[:, at]
        if pd.api.types.is_numeric_dtype(values):
            columns.append(pyarrow.array(values, from_pandas=True))
            continue
        if isinstance(values.dtype, pd.StringDtype) and _is_plain(values):
            columns.append(pyarrow.array(values, from_pandas=True))
            continue
        codes, distinct = pd.factorize(values)
        cells = [text.for_csv(v) if isinstance(v, str) else str(v) for v in distinct.tolist()]
        quoted |= bool(_NEEDS_QUOTES.search("".join(cells)))
        # A missing value has the code -1.
        columns.append(pyarrow.array(np.array([*cells, None], dtype=object)[codes], "string"))
    output = io.BytesIO()
    labels = [text.for_csv(str(label)) for label in frame.columns]
    output.write((",".join(map(_quoted, labels)) + "\n").encode())
    options = pyarrow.csv.WriteOptions(
        include_header=False, quoting_style="needed" if quoted else "none"
    )
    pyarrow.csv.write_csv(pyarrow.table(columns, names=labels), output, options)
    content = output.getvalue()
    # Without the mark, Excel reads accents in the Windows code page.
    return content if content.isascii() else codecs.BOM_UTF8 + content


def _is_plain(values: pd.Series) -> bool:
    """Whether no cell needs quotes or a guard: one test of a column spares one of each cell."""
    return not values.str.contains(r"""[",;\t\r\n]|^[' ]*[=+\-@]""").any()


def _quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"' if _NEEDS_QUOTES.search(cell) else cell

"""Tables as people save them: one reader for every command, and a CSV writer.

As a target, `LAST` stands for the last column that can serve as one.
"""

from hwlink.tables.options import LAST, TableOptions
from hwlink.tables.reading import Table, TableStream, open_table, read_table, read_text_columns
from hwlink.tables.usage import Usage
from hwlink.tables.writing import write_csv

__all__ = [
    "LAST",
    "Table",
    "TableOptions",
    "TableStream",
    "Usage",
    "open_table",
    "read_table",
    "read_text_columns",
    "write_csv",
]

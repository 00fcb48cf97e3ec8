"""The one reader of event files and item files.

`source` and `archive` unpack a file, and `delimited`, `json_records`, `parquet` or `workbook` turns
it into chunks of cells, which `lines` makes one row an item. `layout` finds the header. `reading`
decides which column holds which field, by the names in `columns` and `platforms`, and `headerless`
does so by content. `event_rows` and `item_rows` check the cells, `sense` the whole, and `reader`
spools the good rows. `importer` stores those that are new.
"""

from freshrank.files.checked import CheckedFile
from freshrank.files.options import ReadOptions
from freshrank.files.reader import read_events, read_items
from freshrank.files.report import BadFileError, BadRow, FileTooLargeError, Report

__all__ = [
    "BadFileError",
    "BadRow",
    "CheckedFile",
    "FileTooLargeError",
    "ReadOptions",
    "Report",
    "read_events",
    "read_items",
]

"""The one reader of event files and item files. `reader` takes a file through these rooms:

`formats` turns its bytes into a table, `columns` decides what each column holds, with the help of
`platforms`, and `rows` checks each row, with the help of `cells`. `importing` stores what is new.

What this module exports loads neither Arrow nor NumPy, so that every process can afford it.
"""

from freshrank.files.options import ReadOptions
from freshrank.files.report import BadFileError, FileTooLargeError, Report

__all__ = ["BadFileError", "FileTooLargeError", "ReadOptions", "Report"]

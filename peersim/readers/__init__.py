"""A file or a frame, to typed columns.

`load` picks a reader: `delimited.py`, `excel.py` or `typed.py`. Each returns `RawData`, the columns
as they are stored. A `Dataset` converts those that are asked for, and notes what it had to guess.
"""

from peersim.readers.cells import as_term, label_text
from peersim.readers.dataset import Dataset, load

__all__ = ["Dataset", "as_term", "label_text", "load"]

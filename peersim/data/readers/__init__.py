"""Read a researcher's data, from a file or a frame, into columns that are safe to fit."""

from peersim.data.readers.cells import as_term, label_text
from peersim.data.readers.dataset import Dataset
from peersim.data.readers.loading import load

__all__ = ["Dataset", "as_term", "label_text", "load"]

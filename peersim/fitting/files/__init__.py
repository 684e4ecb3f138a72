"""Read a researcher's data, from a file or a frame, into columns that are safe to fit."""

from peersim.fitting.files.cells import label_text
from peersim.fitting.files.dataset import Dataset
from peersim.fitting.files.loading import load

__all__ = ["Dataset", "label_text", "load"]

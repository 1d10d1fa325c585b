"""From the user's files to prepared samples. Only tables load the table library."""

from bgc_async.data.dataset import Dataset, load
from bgc_async.data.matrix import read_matrix
from bgc_async.data.options import DataOptions
from bgc_async.data.predictions import write_predictions
from bgc_async.data.preprocessing import Preprocessing
from bgc_async.data.reader import Doubt

__all__ = [
    "DataOptions",
    "Dataset",
    "Doubt",
    "Preprocessing",
    "load",
    "read_matrix",
    "write_predictions",
]

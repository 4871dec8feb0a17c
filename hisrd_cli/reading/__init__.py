"""The one reader of users' files: arrays by `read_matrix` and its kin, named columns by `Sheet`."""

from .arrays import read_covariance, read_matrix, read_precision, read_vector
from .binary import is_binary
from .points import MAX_COORDINATES, named_columns, read_points
from .problems import read_problems
from .sheet import NoSuchColumn, Sheet, first_heading
from .source import FileFault, Source, listed, names_a_file, same_file
from .typed import typed_numbers

__all__ = [
    "MAX_COORDINATES",
    "FileFault",
    "NoSuchColumn",
    "Sheet",
    "Source",
    "first_heading",
    "is_binary",
    "listed",
    "named_columns",
    "names_a_file",
    "read_covariance",
    "read_matrix",
    "read_points",
    "read_precision",
    "read_problems",
    "read_vector",
    "same_file",
    "typed_numbers",
]

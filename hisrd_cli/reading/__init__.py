"""The one reader of users' files: arrays by `read_matrix` and its kin, named columns by `Sheet`."""

from .arrays import read_covariance, read_matrix, read_precision, read_vector
from .problems import read_problems
from .sheet import NoSuchColumn, Sheet, first_heading
from .source import FileFault, Source, names_a_file
from .typed import typed_numbers

__all__ = [
    "FileFault",
    "NoSuchColumn",
    "Sheet",
    "Source",
    "first_heading",
    "names_a_file",
    "read_covariance",
    "read_matrix",
    "read_precision",
    "read_problems",
    "read_vector",
    "typed_numbers",
]

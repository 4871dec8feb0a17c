"""The one reader of users' files: arrays by `read_matrix` and `read_vector`, named columns by `Sheet`."""

from .arrays import read_matrix, read_vector
from .sheet import NoSuchColumn, Sheet
from .source import FileFault, Source

__all__ = ["FileFault", "NoSuchColumn", "Sheet", "Source", "read_matrix", "read_vector"]

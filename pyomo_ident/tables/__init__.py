"""Measurements as people keep them, read into one clean table."""

from pyomo_ident.tables.datafile import DataFile
from pyomo_ident.tables.load import Data, load_table
from pyomo_ident.tables.table import Table

__all__ = ["Data", "DataFile", "Table", "load_table"]

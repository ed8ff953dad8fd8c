"""Tables in and out of files: delimited text, Excel, Parquet, SPSS and Stata."""

from balweights.data.files.atomic import atomic
from balweights.data.files.formats import SUFFIXES, read
from balweights.data.files.margins import read_margins
from balweights.data.files.output import check_output, write, write_with

__all__ = ["SUFFIXES", "atomic", "check_output", "read", "read_margins", "write", "write_with"]

"""Summaries pickled under format version 1 look for their classes here."""

from .reports._markup import Summary, Summary2, TextTable, _TextCell

__all__ = ["Summary", "Summary2", "TextTable", "_TextCell"]

"""A table of text cells, and the parsing of its columns as numbers and times."""

"""Opening what a reader is given: text files, workbooks, Parquet files, archives and DataFrames."""

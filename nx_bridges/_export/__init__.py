"""A result as a table: DataFrames, CSV files, workbooks and map layers."""

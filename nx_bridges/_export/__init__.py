"""A result as a table: DataFrames, CSV and Parquet files, workbooks and GIS layers."""

"""Long tables and matrices: in text, in workbooks and in Parquet."""

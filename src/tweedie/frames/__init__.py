"""pandas, Polars, Arrow and Dask frames as columns of numbers or codes, in one part or many."""

"""One tree shared by threads, or by a Dask cluster."""

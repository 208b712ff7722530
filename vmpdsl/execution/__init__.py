"""Where the curves are worked on: in one partition or many, in threads or on Dask."""

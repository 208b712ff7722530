"""Fits a table in partitions of whole curves: in threads, or on a Dask cluster.

The work on a partition is always `partition, global state -> a small sum`.
"""

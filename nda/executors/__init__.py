"""Where subproblems are solved: in this process, in worker processes, or on Dask."""

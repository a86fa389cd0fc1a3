"""The engine: problems, passes, stopping, results and executors."""

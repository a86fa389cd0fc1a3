"""A plan's operation as costs and figures."""

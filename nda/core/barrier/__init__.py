"""A primal-dual interior-point method, whose Newton systems are split into a border and segments."""

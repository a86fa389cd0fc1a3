"""The researcher's bench: a check for false cuts, and fair comparisons."""

"""Reading, checking and writing cases."""

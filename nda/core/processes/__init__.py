"""From a history of data to a problem, and from its policy back to the history."""

"""A back end's answers are claims. These modules check them, and try again if they fail."""

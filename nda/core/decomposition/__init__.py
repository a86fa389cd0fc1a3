"""A whole model as a `Problem`, and the answer in the model's own terms."""

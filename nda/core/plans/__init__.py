"""Integer plans of a large model, from its relaxation: rounding, dives in its blocks, and improvement."""

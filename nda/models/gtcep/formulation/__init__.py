"""The rows and columns of the planning model."""

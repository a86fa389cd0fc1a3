"""Models to start from, built on the public interface alone."""

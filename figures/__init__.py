"""The papers' experiments, redrawn with the package's own workers. See docs/figures.md."""

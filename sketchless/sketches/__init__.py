"""Random projections and samples, one per file."""

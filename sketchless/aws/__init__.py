"""The deployed stack, as a client sees it."""

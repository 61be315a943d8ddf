"""Random projections and samples, one per file. Each streams over blocks of rows, and E[SᵀS] = I."""

from sketchless.sketches.sketch import Sketch

__all__ = ["Sketch"]

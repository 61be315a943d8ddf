"""What the methods that average the workers' sketches share: `average`, `ihs` and `newton`."""

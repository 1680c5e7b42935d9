"""What follows from the decomposition: slopes, fast tracks, curvature and PDG structure."""

"""Mass that a smooth lens lacks: subhaloes, and a pixelized correction."""

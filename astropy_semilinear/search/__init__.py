"""From a raw image to candidate lenses."""

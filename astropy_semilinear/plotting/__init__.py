"""Pictures of a fit, and of the observation before it."""

"""The posterior of the mass: its value, its peak and its width."""

"""Unresolved images, such as a quasar's: their shape, and how they are found."""

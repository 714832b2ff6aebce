"""Many lenses: running a catalogue and reporting on it."""

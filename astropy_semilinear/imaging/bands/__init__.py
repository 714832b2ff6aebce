"""Several images of one lens, and the frame that they share."""

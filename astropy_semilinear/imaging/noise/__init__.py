"""The noise of an image, as its sky shows it."""

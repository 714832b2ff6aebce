"""From the winner of a search to the images and grids of its final fit."""

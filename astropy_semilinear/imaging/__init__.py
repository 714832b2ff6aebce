"""The observation: pixels, noise, PSF, frame, regions, preparation and lens light."""

"""Functions on the sphere: spherical harmonics, directions, peaks and lobes."""

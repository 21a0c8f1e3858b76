"""Models of the diffusion signal in a voxel."""

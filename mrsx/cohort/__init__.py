"""Methods across voxels and subjects."""

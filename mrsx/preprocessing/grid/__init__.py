"""The steps that look at all voxels of a grid together: the mask, the excited box, and the scalp's lipid."""

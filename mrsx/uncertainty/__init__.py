"""Error bars within a voxel: the bootstrap, ER-ARSOS, model error and their budget."""

"""Dataset in, Dataset out, through `apply_ufunc`. One module for each method."""

"""Files in and out: one module for each format, the Zarr store and the catalog."""

"""Statistics across subjects that use each value's error: group models, deviations, and repeated scans."""

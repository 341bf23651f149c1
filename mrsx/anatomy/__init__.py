"""From results to places: tissue, regions and the template."""

"""From raw transients to spectra that can be fitted. Each step is lazy."""

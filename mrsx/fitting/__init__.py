"""From spectra to amplitudes: options, plan, fit, quality and concentrations."""

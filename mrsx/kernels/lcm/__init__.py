"""The one fitter: a linear-combination model. `fitter.Fitter` is the way in, and docs/fitting.md the reasoning."""

"""Experiment design by Cramér-Rao bounds (Bolliger, Boesch and Kreis, NeuroImage 2013, 83:1031)."""

"""The stages of a run, each with its options. `pipeline/table.py` puts them in order."""

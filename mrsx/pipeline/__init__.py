"""The main job: open, preprocess, fit, estimate errors, write, and resume. `run.run` is the way in."""

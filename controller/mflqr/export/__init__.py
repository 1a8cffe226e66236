"""The law of a run, taken away: as JSON, for MATLAB, as C, or as a python-control system."""

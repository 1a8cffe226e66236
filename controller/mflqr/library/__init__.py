"""What `import mflqr` gives: solving, learning from a log, stepping a controller, and opening a run."""

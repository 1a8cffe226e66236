"""The release, as `mflqr --version` prints it and each run stores it."""

__version__ = "0.4.0"

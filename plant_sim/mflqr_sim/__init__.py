"""Plants for mflqr to control, and the `mflqr-sim` command."""

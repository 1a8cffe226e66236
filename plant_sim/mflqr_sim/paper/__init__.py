"""The example of the paper, repeated: its table and its figure, beside the default method."""

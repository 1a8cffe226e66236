"""The live page: its feed from the controller, its server, and the files that a browser gets."""

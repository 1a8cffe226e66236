"""Tests that the plant still behaves as its model says. Begin with `watch`."""

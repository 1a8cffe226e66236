"""From a set of plausible plants to one law that holds them all, with margins."""

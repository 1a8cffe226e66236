"""From the record of a run to the belief: draws of the plants that could have made it. Begin with `belief`."""

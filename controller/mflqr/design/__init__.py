"""From the belief to one law that holds its plants with margins, and to the figures stated of it. Begin with `step`."""

"""What answers a tick. It waits for nothing, and knows of no model, file or trial. Begin with `kernel`."""

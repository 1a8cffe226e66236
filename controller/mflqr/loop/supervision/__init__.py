"""The deciding half of the loop: modes, gains, probes and the learner's jobs. Begin with `supervisor`."""

"""The learner's job: an episode's data in, and a ruling on a gain out."""

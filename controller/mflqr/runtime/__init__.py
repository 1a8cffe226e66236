"""asyncio around the loop: links, the learner's process and the run's folder. No mathematics."""

"""What a person at the rig needs to see."""

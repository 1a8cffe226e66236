"""What decides: findings and orders in, the next policy out. Begin with `modes`, `life` and `supervisor`."""

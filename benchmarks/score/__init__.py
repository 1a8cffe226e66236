"""The scoreboard: what mflqr said of each family of plants, held against the truth. `make score` runs it."""

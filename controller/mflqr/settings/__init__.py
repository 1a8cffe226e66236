"""All that the controller is told: signals, timing, limits, and the choices about learning and safety."""

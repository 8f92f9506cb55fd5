"""The built-in model of the water. It judges the control law, so it shares no code with it."""

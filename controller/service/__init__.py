"""The running service: the cycle, modes, saved state, alarms, history, calendar and systemd notices."""

"""The devices as the cycle sees them: readings in, setpoints out, whatever goes wrong on the wire."""

"""Alarms after ISA-18.2: their conditions, their states, and the webhook that tells of them."""

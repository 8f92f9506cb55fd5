"""The control law. numpy and scipy only: no I/O, no clock, no logging."""

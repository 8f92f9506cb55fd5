"""The demo: the simulator and the service as real processes, and a view of them."""

"""The plant and a controller together, without sockets or a clock, as fast as they go."""

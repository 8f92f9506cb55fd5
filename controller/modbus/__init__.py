"""Register codec, read plan and bus. The only user of the pymodbus client."""

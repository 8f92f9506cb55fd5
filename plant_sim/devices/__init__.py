"""The plant as Modbus devices: registers, the behaviour of each unit, and the lines they answer on."""

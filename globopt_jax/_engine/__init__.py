"""The solver protocol, and the driver that runs it."""

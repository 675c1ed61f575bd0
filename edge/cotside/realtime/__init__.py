"""The parts of the service that hold a clock or a thread."""

"""What can be asked of a device. A question turns one resolution into one solution."""

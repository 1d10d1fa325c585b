"""From results to integers and back: on a fixed grid, or with scales that adapt."""

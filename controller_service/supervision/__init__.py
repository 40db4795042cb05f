"""What surrounds the maths: reading checks, conditions, modes, the schedule and the write guard."""

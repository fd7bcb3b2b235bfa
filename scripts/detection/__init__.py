"""How well the alarm and its rivals detect faults, and whether its promises hold."""

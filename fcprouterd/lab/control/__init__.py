"""A lab's daemons and coordinators: starting them, waiting for them, and taking them from map to map."""

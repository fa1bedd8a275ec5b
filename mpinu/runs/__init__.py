"""Private. One driver loop, and each kind of job as a task for it."""

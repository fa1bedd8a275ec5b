"""Private. Commands, tables, progress and plots."""

"""A study as text: its description, and its own file."""

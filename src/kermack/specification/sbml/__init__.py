"""Translates an SBML model into a study. Start at `reading.py`, then `translation.py`."""

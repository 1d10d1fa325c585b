"""Proving a lie to a stranger: what remote workers sign, and the files that hold it."""

"""Proving a lie to a stranger: what keyed workers sign, and the files that hold it."""

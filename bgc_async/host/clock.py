"""Whatever measures time is given its clock, so that tests can bring their own."""

from collections.abc import Callable

Clock = Callable[[], float]
"""Seconds, as the event loop counts them."""

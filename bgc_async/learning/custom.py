"""Keeps a released import path."""

from .definitions import GradientFunction

__all__ = ["GradientFunction"]

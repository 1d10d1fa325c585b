"""Attacks, and what it takes to write one. Only the names in `__all__` are public."""

from .forgery import Forgery, GradientAttack, SampleAttack, Share
from .loader import load_attack
from .view import Adversary, Committed, View

__all__ = [
    "Adversary",
    "Committed",
    "Forgery",
    "GradientAttack",
    "SampleAttack",
    "Share",
    "View",
    "load_attack",
]

"""A few made-up reviews, for the examples that fine-tune a pretrained model."""

import itertools
import random

_THINGS = "film", "book", "meal", "hotel", "concert", "game", "lecture", "journey"
_VERDICTS = {"wonderful": 1, "a delight": 1, "superb": 1, "dreadful": 0, "a bore": 0, "awful": 0}


def reviews():
    """Pairs of a text and whether it is praise, always in the same order."""
    pairs = itertools.product(_THINGS, _VERDICTS.items())
    found = [(f"The {thing} was {verdict}.", label) for thing, (verdict, label) in pairs]
    return random.Random(0).sample(found, len(found))

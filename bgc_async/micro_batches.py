"""Batches that are cut by the user."""


class MicroBatches(tuple[object, ...]):
    """One batch as micro-batches of your own making, such as graphs or packed sequences.

        cluster.backward(bgc_async.MicroBatches([first, second, third]))

    Each is given to the loss whole. Return (mean, weight) from it if they count unequally.
    """

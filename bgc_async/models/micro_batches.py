"""Batches that are cut by the user."""


class MicroBatches(tuple[object, ...]):
    """One batch as micro-batches of your own making, such as graphs or packed sequences.

    Each is given to the loss whole. Return (mean, weight) from it if they count unequally.

    Examples:
        loss = cluster.loss(bgc_async.MicroBatches([collate(graphs[:8]), collate(graphs[8:])]))
    """

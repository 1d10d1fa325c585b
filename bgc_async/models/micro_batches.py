"""Batches that are cut by the user."""


class MicroBatches(tuple[object, ...]):
    """One batch as micro-batches of your own making, such as graphs or packed sequences.

    The loss gets each one unsplit. If they should count differently, return (mean, weight).

    Examples:
        loss = cluster.loss(bgc_async.MicroBatches([collate(graphs[:8]), collate(graphs[8:])]))
    """

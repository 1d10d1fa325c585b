"""PyTorch's operators with the same bits on every CPU and any number of threads.

`mode.Portable` sees each ATen operator of the forward and the backward pass. It passes those that
have one IEEE result, replaces those that are registered here, decomposes others into these, and
refuses the rest. The functions here run outside the mode, so they may use only operators that pass.
`arguments` has PyTorch judge a call first, and `handover` watches for work in other threads.

Released digests rest on every order of summation and every constant in this folder.
"""

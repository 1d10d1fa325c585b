"""PyTorch's operators with the same bits on every CPU and any number of threads.

`mode.Portable` sees each ATen operator of the forward and the backward pass. It passes those that
have one IEEE result, replaces those that are registered here, decomposes others into these, and
refuses the rest. The functions here run outside the mode, so they may use only operators that pass.
`arguments` has PyTorch judge a call first, and `handover` watches for work in other threads.

Products add their terms in one order, so a CPU without fused multiply-add is slow, but agrees. Sums
and functions are computed in float64, and rounded once. Random numbers are built from integers, and
so are not those that plain PyTorch draws. The tests compare each operator with PyTorch's float64,
and pin its digest under three imitated CPUs, several threads and an emulated ARM64.

Released digests rest on every order of summation and every constant in this folder.
"""

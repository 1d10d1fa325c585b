"""`protect`: the user's code runs in the user's process, and only calls of the model go out.

`router` notices a call, and `planner` decides how it is computed, by an `inspection` of a new
copy and a `trial` in the executor. A call that goes out is two verified steps, a forward and a
backward pass, which `passes` joins to autograd. `stage` computes their units, on any machine.
"""

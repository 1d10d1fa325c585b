"""`protect`: the user's code runs in the user's process, and only calls of the model go out.

`router` notices a call, and `planner` decides how it is computed, by `inspection` of the user's
module and a `trial` on a copy. A call that goes out is two verified steps, a forward and a backward
pass, which `passes` joins to autograd. `stage` computes their units, on any machine.
"""

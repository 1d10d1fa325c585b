"""The names of the built-in attacks. Each module is imported only when its attack is used."""

ENTRY_POINT_GROUP = "bgc_async.adversaries"

BUILT_IN = {
    name: f"{__package__}.{where}"
    for name, where in {
        "sign-flip": "sign_flip:SignFlip",
        "scale": "scale:Scale",
        "constant": "constant:Constant",
        "gaussian": "gaussian:Gaussian",
        "label-flip": "label_flip:LabelFlip",
        "alie": "alie:ALittleIsEnough",
        "ipm": "ipm:InnerProductManipulation",
        "mimic": "mimic:Mimic",
        "stale": "stale:Stale",
        "bit-flip": "bit_flip:BitFlip",
        "random": "random_values:RandomValues",
        "collude": "collude:Collude",
        "nudge": "nudge:Nudge",
        "repent": "repent:Repent",
        "inconsistent": "inconsistent:Inconsistent",
        "frame": "frame:Frame",
        "one-per-round": "one_per_round:OnePerRound",
        "scatter": "scatter:Scatter",
        "theorem-2": "theorem_2:Theorem2",
        "false-digest": "wire.false_digest:FalseDigest",
        "swap-vector": "wire.swap_vector:SwapVector",
        "false-witness": "wire.false_witness:FalseWitness",
        "false-stripe": "wire.false_stripe:FalseStripe",
        "withhold": "wire.withhold:Withhold",
        "silent": "wire.silent:Silent",
        "slow": "wire.slow:Slow",
        "crash": "wire.crash:Crash",
        "lie-then-stall": "wire.lie_then_stall:LieThenStall",
        "garbage": "wire.garbage:Garbage",
        "flood": "wire.flood:Flood",
        "impersonate": "wire.impersonate:Impersonate",
    }.items()
}

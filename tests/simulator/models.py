"""The models of the simulator's runs. Keyed workers sign for this file."""

import numpy as np


class Steady:
    growth = 0.25

    def initial(self, seed):
        return np.ones(4)

    def gradient(self, parameters, features, targets, seed):
        return 1.0, -self.growth * parameters * np.abs(features[0])


class Jumpy(Steady):
    """Its gradient outgrows the fixed-point scale, so that each step is redone once or twice."""

    growth = 2.0**22

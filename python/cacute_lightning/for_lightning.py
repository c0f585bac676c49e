"""A Trainer of `lightning` takes only the callbacks of that package."""

from lightning.pytorch import Callback

from cacute_lightning import Hooks


class AveragedWeights(Hooks, Callback):
    pass

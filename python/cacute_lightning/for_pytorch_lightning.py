"""A Trainer of `pytorch_lightning` takes only the callbacks of that package."""

from pytorch_lightning import Callback

from cacute_lightning import Hooks


class AveragedWeights(Hooks, Callback):
    pass

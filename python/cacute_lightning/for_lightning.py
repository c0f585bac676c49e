"""A Trainer of `lightning` takes only the callbacks of that package."""

from lightning.pytorch import Callback

from cacute_lightning import Hooks


class AveragedWeights(Hooks, Callback):
    """Validates, checkpoints and ends with the averaged weights. Lightning finds it by itself.

    Example::

        trainer = lightning.Trainer(callbacks=[cacute.lightning.AveragedWeights()])
    """

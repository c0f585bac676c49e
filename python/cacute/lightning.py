"""What Lightning needs for an optimizer with `averaging`.

trainer = lightning.Trainer(callbacks=[cacute.lightning.AveragedWeights()])
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lightning.pytorch import Callback
else:
    try:
        from lightning.pytorch import Callback
    except ImportError:
        from pytorch_lightning import Callback


def _switch(trainer: Any, mode: str) -> None:
    for optimizer in trainer.optimizers:
        if hasattr(optimizer, mode):
            getattr(optimizer, mode)()


class AveragedWeights(Callback):
    """Validates, checkpoints and ends with the averaged weights in the model."""

    def on_train_batch_start(self, trainer: Any, *_: Any) -> None:
        _switch(trainer, "train")

    def on_validation_start(self, trainer: Any, *_: Any) -> None:
        _switch(trainer, "eval")

    def on_train_epoch_end(self, trainer: Any, *_: Any) -> None:
        """Lightning runs `ModelCheckpoint` after the other callbacks."""
        _switch(trainer, "eval")

    def on_train_end(self, trainer: Any, *_: Any) -> None:
        _switch(trainer, "eval")

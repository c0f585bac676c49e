"""The callback that every Lightning Trainer loads through an entry point.

It lies outside `cacute`, so that a program which does not use that never loads its extension.
"""

from typing import Any


def _switch(trainer: Any, mode: str) -> None:
    for optimizer in trainer.optimizers:
        # Under DeepSpeed, ours lies inside another. Other packages' optimizers are left alone.
        for own in (optimizer, getattr(optimizer, "optimizer", None)):
            if hasattr(own, "state_dict_for_adamw"):
                getattr(own, mode)()
                break


class Hooks:
    """Validates, checkpoints and ends with the averaged weights in the model."""

    def on_train_batch_start(self, trainer: Any, *_: Any, **__: Any) -> None:
        _switch(trainer, "train")

    def on_validation_start(self, trainer: Any, *_: Any, **__: Any) -> None:
        _switch(trainer, "eval")

    def on_save_checkpoint(self, trainer: Any, *_: Any, **__: Any) -> None:
        """The checkpoint shares the model's tensors, and has yet to be written."""
        _switch(trainer, "eval")

    def on_train_epoch_end(self, trainer: Any, *_: Any, **__: Any) -> None:
        """Lightning runs `ModelCheckpoint` after the other callbacks."""
        _switch(trainer, "eval")

    def on_train_end(self, trainer: Any, *_: Any, **__: Any) -> None:
        _switch(trainer, "eval")

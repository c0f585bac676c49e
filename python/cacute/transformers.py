"""What Hugging Face's Trainer needs for an optimizer with `averaging`."""

from typing import Any

from transformers import TrainerCallback


class AveragedWeights(TrainerCallback):
    """Checkpoints and ends with the averaged weights. Trainer itself evaluates those.

    Example::

        trainer = transformers.Trainer(..., callbacks=[cacute.transformers.AveragedWeights()])
    """

    def on_step_end(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        if control.should_save:
            given["optimizer"].eval()

    def on_epoch_end(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        self.on_step_end(args, state, control, **given)

    def on_train_end(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        given["optimizer"].eval()

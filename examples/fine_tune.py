"""Fine-tunes a pretrained model through Hugging Face's Trainer, with no rate and no schedule.

It teaches distilgpt2 Python's own documentation. Usage: python fine_tune.py [STEPS]
"""

import sys
import tempfile
from pydoc_data.topics import topics
from typing import Any

import cacute
import torch
from cacute.transformers import AveragedWeights
from transformers import (
    AutoModelForCausalLM,
    AutoTokenizer,
    Trainer,
    TrainerCallback,
    TrainingArguments,
)

MODEL = "distilbert/distilgpt2"
CONTEXT = 64


class PrintRate(TrainerCallback):
    """Shows what the optimizer chose. Trainer's own `learning_rate` is only a factor."""

    def on_step_end(self, args: Any, state: Any, control: Any, **objects: Any) -> None:
        if state.global_step % 10 == 1:
            # Accelerate wraps the optimizer.
            rate = objects["optimizer"].optimizer.last_step.effective_rates[0]
            print(f"step {state.global_step}: as AdamW at {rate:.2g}")


def load_windows() -> list[dict[str, torch.Tensor]]:
    text = " ".join(" ".join(topics.values()).split())
    tokens = AutoTokenizer.from_pretrained(MODEL)(text, return_tensors="pt", verbose=False)
    windows = tokens.input_ids[0].unfold(0, CONTEXT, CONTEXT).unique(dim=0)
    order = torch.randperm(len(windows), generator=torch.Generator().manual_seed(0))
    return [{"input_ids": window, "labels": window} for window in windows[order]]


def main(steps: int) -> None:
    windows = load_windows()
    with tempfile.TemporaryDirectory() as folder:
        trainer = Trainer(
            AutoModelForCausalLM.from_pretrained(MODEL),
            TrainingArguments(
                folder,
                max_steps=steps,
                per_device_train_batch_size=4,
                save_strategy="no",
                lr_scheduler_type="constant",
            ),
            train_dataset=windows[32:],
            eval_dataset=windows[:32],
            # From about 1,000 tokens a batch, (cacute.CaCuSOAP, {}) may repay its cost.
            optimizer_cls_and_kwargs=(cacute.CaCuAdamW, {"averaging": True}),
            callbacks=[AveragedWeights(), PrintRate()],
        )
        before = trainer.evaluate()["eval_loss"]
        trainer.train()
        print(f"held-out loss {before:.3f} -> {trainer.evaluate()['eval_loss']:.3f}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 100)

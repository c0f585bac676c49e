"""The callback that Lightning finds by itself where cacute is installed."""

from importlib.util import find_spec
from typing import TYPE_CHECKING

if TYPE_CHECKING or find_spec("lightning"):
    from cacute_lightning.for_lightning import AveragedWeights
else:
    from cacute_lightning.for_pytorch_lightning import AveragedWeights

__all__ = ["AveragedWeights"]

"""One adapter for each distributed wrapper.

An optimizer usually finds its own. To name it, call `Optimizer.use_adapter` on every rank.
"""

from cacute._distributed.adapters.data_parallel import DDP
from cacute._distributed.adapters.deepspeed import DeepSpeed
from cacute._distributed.adapters.sharded import DTensors
from cacute._distributed.adapters.zero import ZeRO

__all__ = ["DDP", "DTensors", "DeepSpeed", "ZeRO"]

"""Optimisers. Each takes the parameters, and may ask for `lr` and `weight_decay`."""

from functools import partial

import torch

adamw = partial(torch.optim.AdamW, fused=True)
sgd = partial(torch.optim.SGD, fused=True)

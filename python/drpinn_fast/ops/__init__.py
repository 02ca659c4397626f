"""Torch custom ops over the native kernels. Importing this registers `torch.ops.drpinn_fast`."""

from drpinn_fast.ops import ball_image, projections, relay, support

__all__ = ["ball_image", "projections", "relay", "support"]

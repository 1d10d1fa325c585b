"""A loss in autograd whose gradient is known already."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn


class _VerifiedLoss(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, loss: Tensor, gradients: Mapping[Tensor, Tensor], *parameters: Tensor
    ) -> Tensor:
        context.parameters = parameters
        context.save_for_backward(*gradients.values())
        return loss.clone()

    @staticmethod
    def backward(context: Any, scale: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "a verified loss has no second derivative. Leave out create_graph=True, or take "
                "the inner gradient within compute_loss."
            )
        gradients: list[Tensor | None] = []
        for parameter, saved in zip(context.parameters, context.saved_tensors, strict=True):
            gradient = saved if scale == 1 else saved * scale.item()
            # One that only the pass itself thaws is out of autograd's reach here.
            if not parameter.requires_grad:
                parameter.grad = gradient + (0 if parameter.grad is None else parameter.grad)
            gradients.append(gradient if parameter.requires_grad else None)
        return None, None, *gradients


def verified_loss(
    loss: Tensor, gradients: Mapping[Tensor, Tensor | None], module: nn.Module
) -> Tensor:
    """Its backward pass gives each parameter its gradient, times whatever comes from above."""
    tables = (part for part in module.modules() if isinstance(part, nn.Embedding | nn.EmbeddingBag))
    sparse = {table.weight for table in tables if table.sparse}
    used = {p: g.to_sparse(1) if p in sparse else g for p, g in gradients.items() if g is not None}
    # Even where no parameter was used, the loss can be taken backward.
    found: Tensor = _VerifiedLoss.apply(loss.requires_grad_(), used, *used)  # type: ignore[no-untyped-call]
    return found

"""Operator cases: a function or a module, and the shapes of its inputs.

Their digests are pinned. Add cases, and leave these as they are.
"""

import copy
import math

import numpy as np
import torch
import torch.nn.functional as F
from torch import nn

FORMS = ("plain", "strided", "empty", "special")
_SPECIAL = [math.inf, -math.inf, math.nan, 0.0, -0.0, 1e-30, 90.0, -110.0, 1e10, 1.0, -1.0]
ROWS, IMAGES, SERIES, VOLUMES = (7, 37), (3, 4, 9, 8), (3, 4, 11), (2, 4, 5, 4, 6)


def values(shape, seed):
    """From −2 to 2, built from integers, so the same on every CPU."""
    raw = np.random.PCG64(seed).random_raw(math.prod(shape)) >> np.uint64(40)
    return torch.from_numpy((raw / 2**22 - 2).astype(np.float32)).reshape(shape)


def whole(limit, *shape):
    return (torch.arange(math.prod(shape)) * 7 % 11 % limit).view(shape)


def _labelled(loss, **options):
    return lambda x: loss(x, whole(4, len(x), *x.shape[2:]), **options)


def _resized(mode, **options):
    return lambda x: F.interpolate(x, mode=mode, **options)


def _named(namespace, names, *shapes):
    return {name: (getattr(namespace, name), *shapes) for name in names.split()}


POINTWISE = {
    **_named(torch, "exp expm1 exp2 log log1p log2 log10 sqrt rsqrt sin cos tan atan", ROWS),
    **_named(torch, "asin acos sinh cosh tanh asinh acosh atanh erf erfc erfinv sigmoid", ROWS),
    **_named(F, "relu relu6 elu selu celu gelu silu mish softplus softsign logsigmoid", ROWS),
    **_named(F, "leaky_relu hardtanh hardswish hardsigmoid hardshrink softshrink tanhshrink", ROWS),
    **_named(torch, "atan2 hypot logaddexp xlogy pow maximum fmin div", ROWS, ROWS),
    "gelu tanh": (nn.GELU("tanh"), ROWS),
    "prelu": (nn.PReLU(4), SERIES),
    "glu": (F.glu, IMAGES),
    "powers": (lambda x: (x**2, x**3, x**-2, x.abs() ** 0.5, x.abs() ** 1.7, 1.5**x), ROWS),
    "large angles": (lambda x: ((x * 2**12).sin(), (x * 2**40).cos()), ROWS),
    "add": (lambda x, y: (x.add(y, alpha=0.3), x.sub(y, alpha=3), 1 - x), ROWS, (37,)),
    "addcmul": (lambda *x: (torch.addcmul(*x, value=0.3), torch.addcdiv(*x)), ROWS, ROWS, ROWS),
    "lerp": (lambda x, y, z: (x.lerp(y, 0.1), x.lerp(y, 0.9), x.lerp(y, z)), ROWS, ROWS, ROWS),
    "rounding": (lambda x: (x.round(), x.floor(), x.clamp(-1, 0.5), x % 0.75), ROWS),
}
REDUCTIONS = {
    "sum": (lambda x: (x.sum(), x.sum(0), x.sum((1, 3)), x.sum(-1, True), x.sum((0, 2))), IMAGES),
    "long sum": (lambda x: (x.sum(1), x.mean(0)), (3, 5003)),
    "moments": (lambda x: (x.mean(1), x.var(2), x.std((1, 2), correction=0)), IMAGES),
    "norm": (lambda x: [x.norm(p, dim=1) for p in (1, 2, 3, math.inf)], ROWS),
    "scans": (lambda x: (x.cumsum(1), x.cumprod(1), x.prod(2), x.logsumexp(1)), SERIES),
    "orderings": (lambda x: (x.amax(1), x.min(1)[0], x.sort()[0], x.topk(3)[0]), ROWS),
    "softmax": (lambda x: (x.softmax(1), x.softmax(-1), F.softmin(x, 2)), IMAGES),
    "log_softmax": (lambda x: (x.log_softmax(1), x.log_softmax(-1)), IMAGES),
    "distances": (lambda x, y: (F.cosine_similarity(x, y), torch.cdist(x, y)), ROWS, ROWS),
}
PRODUCTS = {
    "linear": (nn.Linear(37, 5), ROWS),
    "long product": (torch.mm, (19, 1100), (1100, 70)),
    "wide product": (torch.mm, (130, 40), (40, 530)),
    "batched product": (torch.matmul, (3, 2, 9, 33), (2, 33, 17)),
    "vectors": (lambda x, y: (x @ y[0], y[0] @ y[1], x.sum(1).outer(y[0])), ROWS, (2, 37)),
    "einsum": (lambda x, y: torch.einsum("bcl,cd->bdl", x, y), SERIES, (4, 5)),
    "bilinear": (nn.Bilinear(37, 3, 2), ROWS, (7, 3)),
    "conv1d": (nn.Conv1d(4, 5, 3, 2, 2, 3), SERIES),
    "conv2d": (nn.Conv2d(4, 6, (3, 2), (2, 1), (1, 0)), IMAGES),
    "conv2d large": (nn.Conv2d(33, 40, 3, padding="same"), (2, 33, 18, 17)),
    "conv2d grouped": (nn.Conv2d(4, 6, 3, 3, 2, 2, 2, padding_mode="reflect"), IMAGES),
    "conv2d depthwise": (nn.Conv2d(4, 4, 3, 1, 1, 1, 4, padding_mode="replicate"), IMAGES),
    "conv3d": (nn.Conv3d(4, 3, 2, (1, 2, 2), 1, padding_mode="circular"), VOLUMES),
    "transposed 1d": (nn.ConvTranspose1d(4, 3, 4, 2, 1), SERIES),
    "transposed 2d": (nn.ConvTranspose2d(4, 6, 3, (2, 3), 1, (1, 2), 2, dilation=2), IMAGES),
    "transposed 3d": (nn.ConvTranspose3d(4, 2, 2, 2), VOLUMES),
}
RESAMPLING = {
    "max pool 1d": (nn.MaxPool1d(3, 2, 1), SERIES),
    "max pool 2d": (nn.MaxPool2d(3, 1, ceil_mode=True), IMAGES),
    "max pool 3d": (nn.MaxPool3d(2, 1), VOLUMES),
    "adaptive max": (nn.AdaptiveMaxPool2d((4, 3)), IMAGES),
    "average 1d": (nn.AvgPool1d(3, 2, 1), SERIES),
    "average 2d": (nn.AvgPool2d(3, 2, 1, True, False), IMAGES),
    "average 3d": (nn.AvgPool3d(2, 1, divisor_override=3), VOLUMES),
    "adaptive average": (lambda x: [F.adaptive_avg_pool2d(x, n) for n in (1, (4, 3))], IMAGES),
    "power pool": (nn.LPPool2d(2, 2), IMAGES),
    "nearest": (_resized("nearest", scale_factor=2), IMAGES),
    "nearest-exact": (_resized("nearest-exact", size=7), SERIES),
    "linear resize": (_resized("linear", size=17, align_corners=True), SERIES),
    "bilinear resize": (_resized("bilinear", scale_factor=1.5), IMAGES),
    "bicubic": (_resized("bicubic", size=(5, 13)), IMAGES),
    "trilinear": (_resized("trilinear", size=(3, 6, 7)), VOLUMES),
    "antialiased": (_resized("bilinear", size=(4, 3), antialias=True), IMAGES),
    "fold": (lambda x: F.fold(F.unfold(x, 3, padding=1), (9, 8), 3, padding=1), IMAGES),
}
NORMS = {
    "batch norm 1d": (nn.BatchNorm1d(37), ROWS),
    "batch norm 2d": (nn.BatchNorm2d(4), IMAGES),
    "batch norm in eval": (nn.BatchNorm3d(4).eval(), VOLUMES),
    "instance norm": (nn.InstanceNorm2d(4, affine=True, track_running_stats=True), IMAGES),
    "group norm": (nn.GroupNorm(2, 4), IMAGES),
    "layer norm": (nn.LayerNorm((9, 8)), IMAGES),
    "rms norm": (nn.RMSNorm(37, 1e-6), ROWS),
    "local response": (nn.LocalResponseNorm(2), IMAGES),
    "weight norm": (nn.utils.parametrizations.weight_norm(nn.Conv1d(4, 3, 2)), SERIES),
    "normalize": (F.normalize, ROWS),
}
SEQUENCES = {
    "attention": (F.scaled_dot_product_attention, IMAGES, IMAGES, IMAGES),
    "causal": (lambda x: F.scaled_dot_product_attention(x, x, x, is_causal=True), IMAGES),
    "heads": (nn.MultiheadAttention(11, 1, batch_first=True), SERIES, SERIES, SERIES),
    "encoder": (nn.TransformerEncoderLayer(8, 2, 9, batch_first=True).eval(), (3, 5, 8)),
    "rnn": (nn.RNN(11, 5, batch_first=True), SERIES),
    "gru": (nn.GRU(11, 5, 2, batch_first=True), SERIES),
    "two-way lstm": (nn.LSTM(11, 5, batch_first=True, bidirectional=True), SERIES),
    "lstm cell": (nn.LSTMCell(37, 3), ROWS),
}
INDEXING = {
    "embedding": (lambda x: F.embedding(whole(7, 3, 9), x, 2, scale_grad_by_freq=True), ROWS),
    "bags": (lambda x: [F.embedding_bag(whole(7, 3, 9), x, mode=m) for m in ("sum", "max")], ROWS),
    "index": (lambda x: (x[:, whole(5, 20)], x[x > 0], x.index_select(1, whole(3, 9))), ROWS),
    "gather": (lambda x: x.gather(1, whole(5, len(x), 50)), ROWS),
    "scatter_add": (lambda x, y: x.scatter_add(1, whole(5, *y.shape), y), ROWS, ROWS),
    "scatter mean": (lambda x, y: x.scatter_reduce(1, whole(5, *y.shape), y, "mean"), ROWS, ROWS),
    "index_add": (lambda x, y: x.index_add(1, whole(5, 37), y, alpha=0.3), ROWS, ROWS),
    "index_put": (lambda x, y: x.index_put((whole(3, len(y)),), y, True), ROWS, ROWS),
    "windows": (lambda x: (x.unfold(1, 5, 2), x.repeat(2, 3), x.repeat_interleave(3, 1)), ROWS),
}
LOSSES = {
    **_named(F, "mse_loss l1_loss smooth_l1_loss huber_loss poisson_nll_loss", ROWS, ROWS),
    "cross entropy": (_labelled(F.cross_entropy, ignore_index=3, label_smoothing=0.1), ROWS),
    "weighted pixels": (lambda x, w: _labelled(F.nll_loss, weight=w.detach())(x), IMAGES, (4,)),
    "soft labels": (lambda x, y: F.cross_entropy(x, y.softmax(1)), ROWS, ROWS),
    "binary": (lambda x, y: F.binary_cross_entropy(x.tanh().abs(), y.sigmoid()), ROWS, ROWS),
    "logits": (lambda x, y: F.binary_cross_entropy_with_logits(x, y.sigmoid()), ROWS, ROWS),
    "kl": (lambda x, y: F.kl_div(x, y.softmax(1), reduction="batchmean"), ROWS, ROWS),
    "gaussian": (lambda x, y: F.gaussian_nll_loss(x, y, y * y + 1), ROWS, ROWS),
    "margin": (_labelled(F.multi_margin_loss, p=2), ROWS),
    "many labels": (lambda x: F.multilabel_margin_loss(x, whole(9, *x.shape) - 1), ROWS),
    "soft margin": (lambda x: F.soft_margin_loss(x, whole(2, *x.shape) * 2.0 - 1), ROWS),
    "ranking": (lambda x, y: F.margin_ranking_loss(x, y, whole(2, *x.shape) * 2 - 1), ROWS, ROWS),
    "cosine": (lambda x, y: F.cosine_embedding_loss(x, y, whole(2, len(x)) * 2 - 1), ROWS, ROWS),
    "triplet": (F.triplet_margin_loss, ROWS, ROWS, ROWS),
    "ctc": (lambda x: F.ctc_loss(x.log_softmax(2), whole(3, 2, 3) + 1, (9, 7), (3, 2)), (9, 2, 5)),
}
CASES = POINTWISE | REDUCTIONS | PRODUCTS | RESAMPLING | NORMS | SEQUENCES | INDEXING | LOSSES
DRAWS = {
    "dropout": lambda: F.dropout(torch.ones(50, 99), 0.25),
    "dropout2d": lambda: F.dropout2d(torch.ones(50, 99, 1, 2), 0.25),
    "rand": lambda: torch.rand(50, 99),
    "randn": lambda: torch.randn(50, 99),
    "truncated": lambda: nn.init.trunc_normal_(torch.empty(50, 99)),
    "kaiming": lambda: nn.init.kaiming_uniform_(torch.empty(50, 99)),
    "exponential": lambda: torch.empty(50, 99).exponential_(2),
    "orthogonal": lambda: nn.init.orthogonal_(torch.empty(50, 99)),
    "rrelu": lambda: F.rrelu(-torch.ones(50, 99), training=True),
    "multinomial": lambda: torch.multinomial(torch.arange(9.0), 5000, True),
    "randperm": lambda: torch.randperm(5000),
}


def _input(shape, seed, form, is_like_first, dtype):
    x = values((0, *shape[1:]) if form == "empty" and is_like_first else shape, seed).to(dtype)
    if form == "special":
        places = torch.arange(len(_SPECIAL)) * (1 + 2 * seed) % x.numel()
        x.view(-1)[places[: x.numel()]] = torch.tensor(_SPECIAL, dtype=dtype)[: x.numel()]
    if form == "strided":
        backwards = list(range(x.ndim))[::-1]
        x = torch.stack([x.permute(backwards)] * 2, -1)[..., 1].permute(backwards)
    return x.requires_grad_()


def tensors_in(result):
    is_nested = isinstance(result, tuple | list)
    return [one for part in result for one in tensors_in(part)] if is_nested else [result]


def outcome(name, form, dtype=torch.float32):
    """The outputs and the buffers, and then the gradients."""
    function, *shapes = CASES[name]
    inputs = [_input(s, at, form, s[0] == shapes[0][0], dtype) for at, s in enumerate(shapes)]
    weights, buffers = [], []
    if isinstance(function, nn.Module):
        function = copy.deepcopy(function).to(dtype)
        weights, buffers = list(function.parameters()), list(function.buffers())
        for at, weight in enumerate(weights):
            weight.detach().copy_(values(weight.shape, 10 + at) / 4)
    outputs = tensors_in(function(*inputs))
    upstream = [values(out.shape, 20 + at).to(dtype) for at, out in enumerate(outputs)]
    gradients = torch.autograd.grad(outputs, inputs + weights, upstream, materialize_grads=True)
    return [out.detach() for out in outputs] + buffers, list(gradients)

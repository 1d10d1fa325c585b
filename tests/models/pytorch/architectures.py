"""Tiny models of transformers, without randomness, and batches for them."""

import dataclasses
import re

import pytest

from tests.torch_support import torch

hub = pytest.importorskip("transformers")
auto = hub.models.auto.modeling_auto

TEXT = {
    **auto.MODEL_FOR_CAUSAL_LM_MAPPING_NAMES,
    **auto.MODEL_FOR_MASKED_LM_MAPPING_NAMES,
    **auto.MODEL_FOR_SEQ_TO_SEQ_CAUSAL_LM_MAPPING_NAMES,
}
VISION = {
    "vit": "ViTForImageClassification",
    "deit": "DeiTForImageClassification",
    "beit": "BeitForImageClassification",
    "swin": "SwinForImageClassification",
    "convnext": "ConvNextForImageClassification",
    "resnet": "ResNetForImageClassification",
    "dinov2": "Dinov2ForImageClassification",
    "segformer": "SegformerForImageClassification",
    "poolformer": "PoolFormerForImageClassification",
    "siglip": "SiglipForImageClassification",
}
SPEECH = {
    "whisper": "WhisperForConditionalGeneration",
    "speech_to_text": "Speech2TextForConditionalGeneration",
    "wav2vec2": "Wav2Vec2ForCTC",
    "hubert": "HubertForSequenceClassification",
    "wavlm": "WavLMForSequenceClassification",
    "audio-spectrogram-transformer": "ASTForAudioClassification",
}

ROWS, TOKENS, VOCABULARY, LAYERS, WIDTH, HEADS, SIDE = 4, 8, 100, 2, 32, 2, 32
HEAD = WIDTH // HEADS
MOST_PARAMETERS = 2_000_000

LIMITS = {
    r".*(ngram_vocab_size_base|vocab_size|vocab_size_per_layer_input|_vocab)": VOCABULARY,
    r"(num|n)_(hidden_|encoder_|decoder_)?layers?|.*coder_layers|num_blocks": LAYERS,
    r".*heads?(?<!d_head)(?<!dim_head)|num_query_groups": HEADS,
    r"qk_(nope|rope)_head_dim|rotary_dim": HEAD // 2,
    r".*head_?(dim|size)|.*d_head|dim_head|d_kv|kv_channels": HEAD,
    r".*experts_per_tok(en)?|moe_(top)?k": 2,
    r"(moe_)?(num|n)_(local_|routed_)?experts|zero_expert_num": 4,
    r"(n|topk|num_expert)_groups?|first_k_dense_replace|num_dense_layers": 1,
    r"num_kv_shared_layers": 0,
    r".*(state_size|d_state|rank|window|window_size)|(mamba_)?chunk_size|block_size": 8,
    r".*position_embeddings|n_positions|n_ctx|max_seq_len": 64,
    r".*(hidden|intermediate|embedding|ffn|emb|embed|proj)_(size|dim).*|image_size|mlp_dim": WIDTH,
    r"d_(model|ff|inner|latents)|n_embd|dim|dim_ff|dff|lru_width|feed_forward_size": WIDTH,
    r"output_channels|intra_bottleneck_size": WIDTH,
}
"""The most that a setting may be, by the first pattern that its name fits."""
MISSING = {"head_dim": HEAD, "num_key_value_heads": HEADS, "vocab_size": VOCABULARY}
MISSING |= {"num_experts_per_tok": 2, "n_routed_experts": 4, "n_shared_experts": 1}
"""For settings that some configurations leave to the checkpoint."""
RANDOM = r".*(drop|jitter|noise|spec_augment).*"
SCALES = r"init(ializer)?_(range|std)"

STAGES = {"depths": [1, 1], "hidden_sizes": [8, 16]}
WAVES = {"conv_dim": [8, 8], "conv_kernel": [4, 4], "conv_stride": [2, 2]}
WAVES |= {"num_conv_pos_embeddings": 4, "ctc_loss_reduction": "mean"}
SPECIAL = {
    "bamba": {"mamba_expand": 1, "attn_layer_indices": [1]},
    "granitemoehybrid": {"mamba_expand": 1, "layer_types": ["linear_attention", "full_attention"]},
    "mamba2": {"expand": 1},
    "falcon_h1": {"mamba_d_ssm": WIDTH},
    "jamba": {"attn_layer_period": 2, "attn_layer_offset": 1},
    "zamba": {"layers_block_type": ["hybrid", "hybrid"]},
    "nemotron_h": {"layers_block_type": ["linear_attention", "full_attention", "moe"]},
    "lfm2_moe": {"layer_types": ["conv", "full_attention"]},
    "gpt_neo": {"attention_types": [[["global", "local"], 1]]},
    "longcat_flash": {"head_dim": HEAD // 2, "num_layers": 1},
    "mimo_v2_flash": {"num_key_value_heads": 1},
    "funnel": {"block_sizes": [1, 1]},
    "xmod": {"default_language": "en_XX"},
    "esm": {"pad_token_id": 1},
    "esmc": {"vocab_size": VOCABULARY},
    "xlstm": {"use_cache": False},
    "perceiver": {"max_position_embeddings": TOKENS, "num_self_attends_per_block": LAYERS},
    "reformer": {"axial_pos_embds": False, "is_decoder": False, "hash_seed": 0},
    "swin": {"depths": [2, 1], "num_heads": [2, 2], "embed_dim": 8, "window_size": 4},
    "convnext": STAGES | {"num_stages": 2, "layer_scale_init_value": 1.0},
    "resnet": STAGES,
    "segformer": STAGES | {"num_encoder_blocks": 2, "sr_ratios": [2, 1]},
    "poolformer": STAGES | {"num_encoder_blocks": 2, "layer_scale_init_value": 1.0},
    "whisper": {"max_source_positions": SIDE // 2, "num_mel_bins": SIDE},
    "speech_to_text": {"conv_channels": 8, "input_feat_per_channel": SIDE},
    "audio-spectrogram-transformer": {"max_length": SIDE, "num_mel_bins": SIDE},
    **dict.fromkeys(["wav2vec2", "hubert", "wavlm"], WAVES),
}


def _small(name, value, layers):
    if isinstance(value, hub.PreTrainedConfig):
        return shrink(value)
    if isinstance(value, list | tuple) and len(value) == layers > LAYERS:
        # Layers of different kinds, so that a hybrid stays one.
        kinds = [kind for at, kind in enumerate(value) if kind not in value[:at]]
        return [_small(name, kind, layers) for kind in (kinds * LAYERS)[:LAYERS]]
    if value is None:
        return MISSING.get(name)
    if not isinstance(value, int | float):
        return value
    if re.fullmatch(RANDOM, name):
        return type(value)(0)
    if re.fullmatch(SCALES, name):
        # Near zero, layers hardly differ, and reading the wrong one would not show.
        return 0.1
    if re.fullmatch(r".*token_(id|index)", name):
        return min(value, VOCABULARY - 1)
    limit = next((most for fit, most in LIMITS.items() if re.fullmatch(fit, name)), value)
    return min(value, limit) if isinstance(value, int) else value


def shrink(config):
    """The same kind of configuration, built anew so that what it derives follows."""
    layers, settings = getattr(config, "num_hidden_layers", 0), {}
    for field in dataclasses.fields(config):
        value = vars(config).get(config.attribute_map.get(field.name, field.name))
        is_derived = field.default is None and type(value) is int
        if not is_derived and (small := _small(field.name, value, layers)) is not value:
            settings[field.name] = small
    if config.is_encoder_decoder and getattr(config, "decoder_start_token_id", None) is None:
        settings["decoder_start_token_id"] = 0
    return type(config)(**settings | SPECIAL.get(config.model_type, {}))


def build(name, attention=None):
    """A model in training mode that has never run."""
    kind = getattr(hub, (TEXT | VISION | SPEECH)[name])
    config = shrink(kind.config_class())
    config._attn_implementation = attention
    with torch.device("meta"):
        size = kind(config).num_parameters()
    if size > MOST_PARAMETERS:
        raise ValueError(f"{size} parameters are left")
    torch.manual_seed(0)
    return kind(config).train()


def batch_for(name, seed):
    generator = torch.Generator().manual_seed(seed)
    # The lowest and the highest ids are special tokens.
    ids, labels = torch.randint(10, VOCABULARY - 10, (2, ROWS, TOKENS), generator=generator)
    image = torch.randn(ROWS, 3, SIDE, SIDE, generator=generator)
    classes = labels[:, 0] % 2
    if name in VISION:
        return {"pixel_values": image, "labels": classes}
    if name in ("whisper", "speech_to_text"):
        return {"input_features": image[:, 0], "labels": labels}
    if name in SPEECH:
        sound = image[:, 0, :4].flatten(1) if SPECIAL[name] is WAVES else image[:, 0]
        return {"input_values": sound, "labels": labels % 30 + 1 if name == "wav2vec2" else classes}
    return {"input_ids": ids, "attention_mask": torch.ones_like(ids), "labels": labels}

"""The fields that every route takes, and those of `/v1/completions`.

They are OpenAI's, and the usual ones of vLLM and llama.cpp. No field is silently ignored: each is obeyed,
cannot affect the answer, or is refused.
"""

import json
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, field_validator, model_validator

from kvcompress.server.errors import ApiError
from kvcompress.server.protocol.validation import parse_embedded

# Features that the server lacks, each with the value that turns it off. Null, 0 and false are accepted too.
UNSUPPORTED: dict[str, Any] = {
    "n": 1,
    "best_of": 1,
    "echo": False,
    "suffix": None,
    "logprobs": False,
    "top_logprobs": 0,
    "response_format": {"type": "text"},
    "functions": None,
    "function_call": "none",
    "modalities": ["text"],
    "audio": None,
    "web_search_options": None,
    "moderation": None,
    "previous_response_id": None,
    "conversation": None,
    "background": False,
    # vLLM's
    "prompt_logprobs": None,
    "use_beam_search": False,
    "length_penalty": 1,
    "structured_outputs": None,
    "truncate_prompt_tokens": None,
    # llama.cpp's
    "grammar": None,
    "json_schema": None,
    "mirostat": 0,
    "dry_multiplier": 0,
    "xtc_probability": 0,
    "dynatemp_range": 0,
    "n_probs": 0,
}

# Fields that are accepted and ignored, each with the reason why that does no harm.
WITHOUT_EFFECT = {
    "user": "It labels a request for the provider's records, and we keep none.",
    "safety_identifier": "It is the newer name of that label.",
    "metadata": "It labels a stored response, and we store none.",
    "store": "We store no response, and refuse to refer to one. At OpenAI too, it does not govern the prefix cache.",
    "storage_routing": "It says where a stored response goes.",
    "service_tier": "It chooses a price and a queue, and we have one queue.",
    "access_programs": "It lifts limits of OpenAI's own models.",
    "prediction": "It is a draft of the answer, which can only save time.",
    "prompt_cache_key": "It steers similar prompts to one machine, and promises no privacy. `cache_salt` does that.",
}


def _listed(value: Any) -> Any:
    """One value stands for a list of one, and an empty string for none."""
    if value == "":
        return []
    return value if isinstance(value, list) else [value]


Count = Annotated[int, Field(ge=0, lt=2**31)]
Length = Annotated[int, Field(ge=1)]
Share = Annotated[float, Field(ge=0, le=1)]
Penalty = Annotated[float, Field(ge=-2, le=2)]
Factor = Annotated[float, Field(ge=1e-3, le=1e3)]
Stops = Annotated[list[Annotated[str, Field(min_length=1)]], Field(max_length=1024), BeforeValidator(_listed)]
TokenIds = Annotated[list[Count], BeforeValidator(_listed)]


class Sampling(BaseModel):
    """The settings that `generate()` takes under the same names."""

    model_config = ConfigDict(allow_inf_nan=False, extra="forbid")

    temperature: Annotated[float, Field(ge=0, le=1e6)] | None = None
    top_k: Annotated[int, Field(ge=-1, lt=2**31)] | None = None  # -1 and 0 set no limit
    top_p: Share | None = None
    min_p: Share | None = None
    typical_p: Annotated[float, Field(gt=0, le=1)] | None = None
    repetition_penalty: Factor | None = None
    no_repeat_ngram_size: Count | None = None


class GenerationSettings(Sampling):
    """A request's `generation_config`. Other settings are refused, as they could load code or choose a cache."""

    do_sample: bool | None = None
    max_new_tokens: Length | None = None
    min_new_tokens: Count | None = None
    eos_token_id: TokenIds | None = None
    stop_strings: Stops | None = None


class StreamOptions(BaseModel):
    model_config = ConfigDict(extra="forbid")

    include_usage: bool | None = None
    include_obfuscation: bool | None = None
    continuous_usage_stats: Any = None  # vLLM's; it is ignored, because the last event has the same totals


class PromptCacheOptions(BaseModel):
    model_config = ConfigDict(extra="forbid")

    mode: Literal["implicit", "explicit"] | None = None
    prewarm: bool | None = None
    ttl: Any = None  # it is ignored, because it is a least lifetime, and an earlier eviction costs only time
    comparison_response_id: Any = None  # it is ignored, because it asks only for an explanation of a miss


class Request(Sampling):
    prompt_field: ClassVar[str]  # the field that an error names when the prompt is too long

    model: str | None = None
    stream: bool = False
    stream_options: StreamOptions = StreamOptions()

    max_tokens: Length | None = None
    max_completion_tokens: Length | None = None
    max_output_tokens: Length | None = None
    n_predict: Annotated[int, Field(ge=-1)] | None = None  # llama.cpp's name; -1 sets no limit
    min_tokens: Count | None = None  # vLLM's: the fewest tokens to generate, unlike the config's `min_tokens`

    stop: Stops = []
    stop_token_ids: TokenIds = []
    include_stop_str_in_output: bool = False
    ignore_eos: bool = False
    skip_special_tokens: bool = True

    seed: Annotated[int, Field(ge=-(2**63), lt=2**64)] | None = None
    frequency_penalty: Penalty = 0
    presence_penalty: Penalty = 0
    repeat_penalty: Factor | None = None  # llama.cpp's name
    logit_bias: dict[Count, Annotated[float, Field(ge=-100, le=100)]] = {}
    generation_config: Annotated[GenerationSettings, BeforeValidator(parse_embedded)] = GenerationSettings()

    cache_salt: Annotated[str, Field(min_length=1, max_length=1024)] | None = None  # vLLM's
    cache_prompt: bool = True  # llama.cpp's
    prompt_cache_options: PromptCacheOptions = PromptCacheOptions()
    prompt_cache_retention: Literal["in_memory", "in-memory", "24h"] | None = None  # we keep a prefix for long anyway

    @property
    def uses_prefix_cache(self) -> bool:
        """We cannot store only the parts that a client marks, nor keep one prefix off the disk, so we store none."""
        is_limited = self.prompt_cache_options.mode == "explicit" or self.prompt_cache_retention not in (None, "24h")
        return self.cache_prompt and not is_limited

    @model_validator(mode="after")
    def _without_unsupported_options(self) -> Self:
        refuse_unless(False, "stream_options.include_obfuscation", self.stream_options.include_obfuscation)
        refuse_unless(False, "prompt_cache_options.prewarm", self.prompt_cache_options.prewarm)
        return self

    @model_validator(mode="before")
    @classmethod
    def _without_inert_fields(cls, body: dict[str, Any]) -> dict[str, Any]:
        for name, neutral in UNSUPPORTED.items():
            refuse_unless(neutral, name, body.get(name))
        return {
            name: value
            for name, value in body.items()
            if value is not None and name not in UNSUPPORTED and name not in WITHOUT_EFFECT
        }


class CompletionRequest(Request):
    prompt_field = "prompt"

    prompt: str | list[int] = ""
    add_special_tokens: bool = True

    @field_validator("prompt", mode="before")
    @classmethod
    def _one_prompt(cls, prompt: Any) -> Any:
        if isinstance(prompt, list) and prompt and all(isinstance(item, str | list) for item in prompt):
            if len(prompt) > 1:
                raise ValueError(f"This server answers one prompt per request. Send these {len(prompt)} one by one.")
            [prompt] = prompt
        is_ids = isinstance(prompt, list) and all(type(item) is int for item in prompt)
        if not (is_ids or isinstance(prompt, str)):
            raise ValueError("It must be a string or a list of token ids.")
        return prompt


def refuse_unless(neutral: Any, name: str, value: Any) -> None:
    if value and value != neutral:
        remedy = f"Drop it, or set it to {json.dumps(neutral)}" if neutral else "Drop it"
        raise ApiError(f"This server does not support {name!r}. {remedy}.", name, code="unsupported_parameter")

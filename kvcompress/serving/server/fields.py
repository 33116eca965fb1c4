"""The values that a request's fields may take. transformers checks only their names.

A bad value would otherwise fail in the model's process, after the prompt has been read.
"""

import json
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError

Count = Annotated[int, Field(ge=0, lt=2**31)]
Length = Annotated[int, Field(ge=1)]
Share = Annotated[float, Field(ge=0, le=1)]
Temperature = Annotated[float, Field(ge=0)]
Text = Annotated[str, Field(min_length=1)]

# transformers would ignore these fields, and answer another request than was sent. Each has the value that it assumes.
ASSUMED_IN_CHATS: dict[str, Any] = {
    "n": 1,
    "logprobs": False,
    "tool_choice": "auto",
    "response_format": {"type": "text"},
    "functions": None,
}
ASSUMED_IN_COMPLETIONS = ASSUMED_IN_CHATS | {"best_of": 1, "echo": False, "suffix": "", "logit_bias": {}}
ASSUMED_IN_RESPONSES = ASSUMED_IN_CHATS | {
    "previous_response_id": None,
    "conversation": None,
    "prompt": None,
    "text": {"format": {"type": "text"}},
}


class Request(BaseModel):
    """OpenAI's fields that become arguments of `generate()`."""

    model_config = ConfigDict(extra="ignore", allow_inf_nan=False)

    max_tokens: Length | None = None
    max_completion_tokens: Length | None = None
    max_output_tokens: Length | None = None
    temperature: Temperature | None = None
    top_p: Share | None = None
    frequency_penalty: Annotated[float, Field(gt=-1, le=2)] | None = None
    logit_bias: dict[Count, Annotated[float, Field(ge=-100, le=100)]] | None = None
    seed: Annotated[int, Field(ge=-(2**63), lt=2**64)] | None = None
    stop: Text | list[Text] | None = None
    stream: bool | None = None


class Sampling(BaseModel):
    """A request's `generation_config`. Other settings could name code to load, choose a cache or multiply the batch."""

    model_config = ConfigDict(allow_inf_nan=False)

    do_sample: bool | None = None
    temperature: Temperature | None = None
    top_k: Count | None = None
    top_p: Share | None = None
    min_p: Share | None = None
    typical_p: Share | None = None
    repetition_penalty: Annotated[float, Field(gt=0)] | None = None
    no_repeat_ngram_size: Count | None = None
    max_new_tokens: Length | None = None
    min_new_tokens: Count | None = None
    eos_token_id: Count | list[Count] | None = None
    stop_strings: Text | list[Text] | None = None


def checked(body: dict[str, Any], assumed: dict[str, Any]) -> dict[str, Any]:
    """The body with its values in the types that `generate()` takes, or else a `ValueError`."""
    for name, value in assumed.items():
        if body.get(name) and body[name] != value:
            remedy = f"Drop it, or set it to {json.dumps(value)}" if value else "Drop it"
            raise ValueError(f"This server does not support {name!r}. {remedy}.")
    others = {name: value for name, value in body.items() if name not in Request.model_fields}
    if body.get("generation_config") is not None:
        others["generation_config"] = json.dumps(_sampling(body["generation_config"]))
    return others | _values(Request, body)


def _sampling(text: str) -> dict[str, Any]:
    settings = json.loads(text)
    for name in settings.keys():  # noqa: SIM118 (fails unless it is an object)
        if name not in Sampling.model_fields:
            raise ValueError(f"generation_config cannot set {name!r}. It takes {', '.join(Sampling.model_fields)}.")
    return _values(Sampling, settings)


def _values(fields: type[BaseModel], given: dict[str, Any]) -> dict[str, Any]:
    """Those that are set. Clients send an empty `stop` or `logit_bias` to mean none, which `generate()` refuses."""
    try:
        values = fields.model_validate(given).model_dump()
    except ValidationError as error:
        first = error.errors()[0]
        raise ValueError(f"The request has a bad {first['loc'][0]}. {first['msg']}.") from None
    return {name: value for name, value in values.items() if value not in (None, [], {})}

"""Turns that follow a text: the model writes questions about it, and answers them from the full KV cache.

Another cache is judged by how far its predictions on those turns are from the full cache's.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from itertools import takewhile
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from transformers import PreTrainedModel, PreTrainedTokenizerBase

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.chat_text import encode, escape
from kvcompress.cache.document import Chat, document_ids, question_ids
from kvcompress.cache.hf.models import position_limit, text_config
from kvcompress.calibration.passages import joined, readable
from kvcompress.calibration.prefilled import PrefilledText
from kvcompress.calibration.products import quick_products
from kvcompress.calibration.progress import logger, stage
from kvcompress.compression.config import SHORTEST_COMPRESSED
from kvcompress.experiments.metrics import kl_divergence
from kvcompress.experiments.replies import Reply, decode_replies, end_token_ids, feed

REPLY_LENGTH = 24  # The most tokens in a reply.

_QUOTE = 12  # A request for a question quotes this many tokens of the text.
_ROOM = 256  # The text leaves this many of the model's positions for a turn or a rehearsal.

_CHAT = Chat(options={"enable_thinking": False})  # A template that has no such option ignores it.
_ASK = 'Write one short question about this part of the text, in its language. Give only the question.\n\n"{}"'
_ANSWER = "Answer in a few words: {}"  # A whole sentence would mostly repeat the question.
_ASK_WITHOUT_CHAT = '\n\nA question about the words "{}" in the text above.\nQuestion:'
_ANSWER_WITHOUT_CHAT = "\n\nQuestion: {}\nAnswer:"
_SUMMARISE = "Summarise the text in two sentences."
_QUOTE_BACK = 'Which sentence has the words "{}"?'
_QUESTION_MARKS = ("?", "\N{FULLWIDTH QUESTION MARK}", "\N{ARABIC QUESTION MARK}")


@dataclass(frozen=True)
class Turn:
    """A prompt that follows the text, and the full cache's reply."""

    prompt: list[int]
    reply: list[int]
    log_probs: Tensor  # [t, vocabulary], on the CPU: the full cache's, after each token that is fed.

    @property
    def fed(self) -> Tensor:
        """`[1, t]`: the prompt, and all but the reply's last token."""
        return torch.tensor([self.prompt + self.reply[:-1]], device="cpu")


class Divergence(NamedTuple):
    """The KL divergence from the full cache, in nats, at each token of a turn."""

    on_prompt: Tensor
    on_reply: Tensor


def reply_to(
    prefilled: PrefilledText, prompts: list[list[int]], is_finished: Callable[[list[int]], bool], description: str
) -> list[Turn]:
    """Decode all the replies in one batch. The tokens with which every prompt begins are fed only once."""

    def is_complete(ids: list[int]) -> bool:
        return len(ids) == REPLY_LENGTH or is_finished(ids)

    def forward(cache: CompressedCache, ids: Tensor) -> Tensor:
        progress.update(ids.shape[1])
        return _quick_logits(cache, ids)

    cache = prefilled.full()
    columns = zip(*(prompt[:-1] for prompt in prompts), strict=False)
    common = [column[0] for column in takewhile(lambda column: len(set(column)) == 1, columns)]
    with stage(description, total=max(map(len, prompts)) + REPLY_LENGTH) as progress:
        replies = [Reply(prompt[len(common) :], is_complete, records=True) for prompt in prompts]
        if common:
            log_probs = forward(cache, torch.tensor([common], device="cpu"))[0].float().log_softmax(1).cpu()
            for reply in replies:
                reply.log_probs.extend(log_probs)
        decode_replies(cache, replies, len(replies), forward)
    return [Turn(prompt, each.ids, torch.stack(each.log_probs)) for prompt, each in zip(prompts, replies, strict=True)]


def divergences(cache: CompressedCache, turns: list[Turn], description: str) -> list[Divergence]:
    """Feed the turns in one pass, each to its own copy of the cache. Short ones are padded at the end, unseen."""
    logger.info("%s...", description)
    cache = copy.deepcopy(cache)
    cache.batch_repeat_interleave(len(turns))
    ids = pad_sequence([turn.fed[0] for turn in turns], batch_first=True, padding_value=turns[0].prompt[0])
    found = []
    for turn, logits in zip(turns, _quick_logits(cache, ids), strict=True):
        by_token = kl_divergence(turn.log_probs, logits[: len(turn.log_probs)])
        found.append(Divergence(*by_token.tensor_split([len(turn.prompt) - 1])))
    return found


def _quick_logits(cache: CompressedCache, ids: Tensor) -> Tensor:
    with quick_products(ids.to(cache.state.history.ids.device)):
        return feed(cache, ids)


class QuestionGenerator:
    """Prefills about `length` tokens of the passages, as the start of a user's turn.

    The `held_back` tokens that follow them are the text's `continuation`. A `preamble` takes some of the length, before
    the passages, and gets no questions.
    """

    def __init__(
        self,
        model: PreTrainedModel,
        tokenizer: PreTrainedTokenizerBase,
        passages: list[str],
        length: int,
        held_back: int = 24,
        preamble: str = "",
    ) -> None:
        self.model = model
        self.tokenizer = tokenizer
        self.has_chat = tokenizer.chat_template is not None
        self.end_ids = end_token_ids(model, tokenizer)
        length = within_limit(model, length)
        text = preamble + joined(tokenizer, passages, length + held_back - len(self._plain(preamble)))
        ids = document_ids(model, tokenizer, text, _CHAT)[:, : length + held_back]
        if ids.max() >= text_config(model).vocab_size:
            raise ValueError("The tokenizer gives ids that the model does not have. Pass the model's own.")
        self.prefilled = PrefilledText(model, ids[:, :-held_back])
        self.continuation: list[int] = ids[0, -held_back:].tolist()
        opening = document_ids(model, tokenizer, preamble + ".", _CHAT).shape[1]
        self._text_ids: list[int] = ids[0, opening:-held_back].tolist()

    def questions(self, count: int) -> list[list[int]]:
        """Prompts with the model's own questions, about places that are spread evenly over the text."""
        quotes = [self._quote((index + 0.5) / count) for index in range(count)]
        requests = [
            self.prompt(_ASK.format(quote)) if self.has_chat else self._plain(_ASK_WITHOUT_CHAT.format(quote))
            for quote in quotes
        ]
        turns = reply_to(self.prefilled, requests, self._ends_question, f"Writing {count} questions")
        written = [self._text(turn.reply).rpartition("\n")[2] for turn in turns]  # This drops "Here is a question:".
        questions = [text or _QUOTE_BACK.format(quote) for text, quote in zip(written, quotes, strict=True)]
        return [self.prompt(_ANSWER.format(question) if self.has_chat else question) for question in questions]

    def other_requests(self) -> list[list[int]]:
        """Prompts whose replies attend to the text in other ways than answers do."""
        return [self.prompt(_SUMMARISE), self.prompt(_QUOTE_BACK.format(self._quote(1 / 3)))]

    def answers(self, prompts: list[list[int]]) -> list[Turn]:
        return reply_to(self.prefilled, prompts, self._ends_answer, "Answering from the full cache")

    def _quote(self, place: float) -> str:
        first = int(place * (len(self._text_ids) - _QUOTE))
        return " ".join(readable(self.tokenizer, self._text_ids[first : first + _QUOTE]).split())

    def prompt(self, request: str) -> list[int]:
        if not self.has_chat:
            return self._plain(_ANSWER_WITHOUT_CHAT.format(request))
        return question_ids(self.model, self.tokenizer, request, _CHAT)[0].tolist()

    def _plain(self, text: str) -> list[int]:
        return encode(self.tokenizer, escape(self.tokenizer, text))

    def _text(self, ids: list[int]) -> str:
        return self.tokenizer.decode(ids, skip_special_tokens=True).strip()

    def _ends_question(self, reply: list[int]) -> bool:
        return self._ends_answer(reply) or any(mark in self._text(reply) for mark in _QUESTION_MARKS)

    def _ends_answer(self, reply: list[int]) -> bool:
        ends_line = "\n" in self.tokenizer.decode(reply).lstrip()
        return reply[-1] in self.end_ids or (ends_line and not self.has_chat)


def within_limit(model: PreTrainedModel, length: int) -> int:
    limit = position_limit(model)
    if limit is not None and limit < SHORTEST_COMPRESSED + _ROOM:
        raise ValueError(
            f"The model takes {limit} positions, and a calibration needs {SHORTEST_COMPRESSED + _ROOM}. "
            "Use it without a profile."
        )
    return length if limit is None else min(length, limit - _ROOM)

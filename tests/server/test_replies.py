"""Stop strings, reasoning and tool calls, streamed or not."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from served import CHAT, TOKENIZER, TOOLS, WEATHER, agent_tokenizer, events, say, user
from tokenizers import Tokenizer, decoders, models
from transformers import AutoConfig, PreTrainedTokenizerFast

from kvcompress.server.markup import Markup
from kvcompress.server.reply import Content, Reasoning, Reply, StopStrings, TextReader, ToolCall

PARIS = '<tool_call>\n{"name": "weather", "arguments": {"city": "Paris"}}\n</tool_call>'
KÖLN = PARIS.replace("Paris", "Köln")
WHOLE_TURN = f"<think>\nHmm, rain.\n</think>\n\nLet me see.\n{PARIS}\n{KÖLN}"


def whole(agent, reply, **options):
    with agent.saying(reply):
        [choice] = agent.chat(user("Hello"), **{"max_tokens": 200} | options).choices
    message = choice.message.model_dump()
    calls = [json.loads(call["function"]["arguments"])["city"] for call in message["tool_calls"] or []]
    return message.get("reasoning_content", ""), message["content"] or "", calls, choice.finish_reason


def streamed(agent, reply, **options):
    with agent.saying(reply):
        chunks = list(agent.chat(user("Hello"), stream=True, **{"max_tokens": 200} | options))
    deltas = [chunk.choices[0].delta.model_dump() for chunk in chunks]
    calls = [call for delta in deltas for call in delta["tool_calls"] or []]
    assert [call["index"] for call in calls] == list(range(len({call["id"] for call in calls})))
    reasoning, content = ("".join(d.get(name) or "" for d in deltas) for name in ("reasoning_content", "content"))
    cities = [json.loads(call["function"]["arguments"])["city"] for call in calls]
    return reasoning, content, cities, chunks[-1].choices[0].finish_reason


@pytest.mark.parametrize("ask", [whole, streamed])
@pytest.mark.parametrize(
    ("reply", "options", "expected"),
    [
        (WHOLE_TURN, {"tools": TOOLS}, ("Hmm, rain.", "Let me see.", ["Paris", "Köln"], "tool_calls")),
        (PARIS + KÖLN, {"tools": TOOLS, "parallel_tool_calls": False}, ("", "", ["Paris"], "tool_calls")),
        (PARIS, {}, ("", PARIS, [], "stop")),
        ("<tool_call>{oops}</tool_call> So.", {"tools": TOOLS}, ("", "<tool_call>{oops}</tool_call> So.", [], "stop")),
        ("<think>A</think><tool_call>[]</tool_call>", {"tools": TOOLS}, ("A", "<tool_call>[]</tool_call>", [], "stop")),
        (PARIS, {"tools": TOOLS, "max_tokens": 5}, ("", '<tool_call>\n{"n', [], "length")),
        ("<think>Hmm, rain.", {"max_tokens": 4}, ("Hmm", "", [], "length")),
        ("Hmm.</think>Yes.", {"reasoning_effort": "high"}, ("Hmm.", "Yes.", [], "stop")),
        ("Yes.", {"reasoning_effort": "none"}, ("", "Yes.", [], "stop")),
        ("Use <think> tags.", {}, ("", "Use <think> tags.", [], "stop")),
        ("One. Two. Three.", {"stop": ["Three", "Two"]}, ("", "One. ", [], "stop")),
        ("One. Tw", {"stop": "Two"}, ("", "One. Tw", [], "stop")),
        ("One. Two", {"stop": "Two", "max_tokens": 8}, ("", "One. ", [], "stop")),
        (
            "One. Two.",
            {"stop": "Two", "extra_body": {"include_stop_str_in_output": True}},
            ("", "One. Two", [], "stop"),
        ),
        ("<think>A. B.</think>C. D.", {"stop": "."}, ("A. B.", "C", [], "stop")),
        ("One<turn>Two", {}, ("", "OneTwo", [], "stop")),
        ("One<turn>user", {"stop": "<turn>user"}, ("", "One", [], "stop")),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_a_chats_reply(agent, ask, reply, options, expected):
    assert ask(agent, reply, **options) == expected


def test_tool_choice_none_makes_no_call(agent):
    _, content, calls, _ = whole(agent, PARIS, tools=TOOLS, tool_choice="none")
    assert not calls and "<tool_call>" not in content


def test_a_begun_answer_keeps_the_space_that_follows_it(agent):
    with agent.saying(" is blue."):
        messages = [*user("Hello"), say("assistant", "The sky")]
        assert agent.answer(messages, max_tokens=20, extra_body={"continue_final_message": True}) == " is blue."


def test_a_stop_string_ends_a_text_completion_and_its_generation(agent):
    steps = []
    body = {"prompt": "a", "stop": "é!", "stream": True, "stream_options": {"include_usage": True}}
    with agent.saying("<think>é é!" + "a" * 50), agent.at_each_step(steps.append):
        *chunks, last = events(agent.call("/v1/completions", body)[1])
    assert "".join(chunk["choices"][0]["text"] for chunk in chunks) == "<think>é "
    assert last["usage"]["completion_tokens"] == 7 and len(steps) <= 8


def test_a_response_has_an_item_for_each_part(agent):
    request = {"model": "tiny", "input": "Hello", "tools": [{"type": "function", **WEATHER}]}
    with agent.saying(WHOLE_TURN):
        response = agent.openai.responses.create(**request)
    with agent.saying(WHOLE_TURN), agent.openai.responses.stream(**request) as stream:  # which checks the events' order
        seen = list(stream)
        final = stream.get_final_response()
    assert [event.sequence_number for event in seen] == list(range(len(seen)))
    assert "".join(event.delta for event in seen if event.type == "response.output_text.delta") == "Let me see."
    for found in (response, final):
        reasoning, _, first, second = found.output
        assert (reasoning.content[0].text, found.output_text, found.status) == (
            "Hmm, rain.",
            "Let me see.",
            "completed",
        )
        assert (first.name, first.arguments, second.arguments) == ("weather", '{"city": "Paris"}', '{"city": "Köln"}')
        assert found.usage.output_tokens_details.reasoning_tokens == len("\nHmm, rain.\n")


def test_an_empty_reply_is_an_empty_message(agent):
    with agent.saying(""):
        assert agent.answer(user("Hello")) == ""
        assert [item.type for item in agent.openai.responses.create(model="tiny", input="Hello").output] == ["message"]
        assert events(agent.call(CHAT, {"messages": user("Hello"), "stream": True})[1])


def read(tokenizer, family, reply, ids=None):
    prompt = tokenizer.encode("<|im_start|>assistant\n")
    reader = Markup(tokenizer, AutoConfig.for_model(family)).reader(prompt, "", TOOLS)
    growing = Reply(reader, StopStrings([]), [tokenizer.eos_token_id], max_tokens=1000, prompt_tokens=len(prompt))
    for token in [*(ids or tokenizer.encode(reply)), tokenizer.eos_token_id]:
        growing.add(token)
    growing.finish()
    return growing.text(Reasoning), growing.text(Content), [p for p in growing.pieces if isinstance(p, ToolCall)]


def test_the_markup_of_other_families():
    paris = [ToolCall("weather", '{"city": "Paris"}')]
    tokenizer = agent_tokenizer()
    assert read(tokenizer, "qwen3", f"<think>\nA\n</think>\n\nB\n{PARIS}") == ("A", "B", paris)
    xml = "<tool_call>\n<function=weather>\n<parameter=city>\nParis\n</parameter>\n</function>\n</tool_call>"
    assert read(tokenizer, "qwen3_5_text", xml) == ("", "", paris)
    coder = agent_tokenizer("<tool_call><function=")
    assert read(coder, "qwen3_moe", f"B\n{xml}\n{xml}") == ("", "B", paris * 2)
    llama = agent_tokenizer("""{"name": function name, "parameters": arguments} ipython""")
    assert read(llama, "llama", '{"name": "weather", "parameters": {"city": "Paris"}}') == ("", "", paris)
    assert read(llama, "llama", '{"name": "Ada", "age": 36}') == ("", '{"name": "Ada", "age": 36}', [])


def test_a_call_that_is_spelled_out_is_only_quoted():
    assert read(agent_tokenizer(), "llama", None, ids=TOKENIZER.encode(PARIS)) == ("", PARIS, [])


@settings(max_examples=300)
@given(st.lists(st.text("ab", max_size=4)), st.lists(st.text("ab", min_size=1, max_size=4), max_size=3))
def test_stop_strings_cut_the_same_however_the_text_is_split(chunks, stops):
    text = expected = "".join(chunks)
    for end in range(len(text) + 1):
        if lengths := [len(stop) for stop in stops if text[:end].endswith(stop)]:
            expected = text[: end - max(lengths)]
            break
    cutter = StopStrings(stops)
    assert "".join(map(cutter.add, chunks)) + cutter.flush() == expected


def texts(reader, ids):
    return "".join(piece.text for pieces in (*map(reader.add, ids), reader.finish(False)) for piece in pieces)


@given(st.lists(st.integers(0, 259)) | st.text().map(TOKENIZER.encode))
def test_tokens_read_one_by_one_give_the_whole_text(ids):
    assert texts(TextReader(TOKENIZER), ids) == TOKENIZER.decode(ids, skip_special_tokens=True)


def test_a_text_completion_keeps_its_first_space():
    backend = Tokenizer(models.WordLevel({"▁Once": 0, "▁upon": 1, "▁a": 2}))
    backend.decoder = decoders.Metaspace()
    assert texts(TextReader(PreTrainedTokenizerFast(tokenizer_object=backend), context=[0]), [1, 2]) == " upon a"

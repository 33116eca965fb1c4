"""Whatever a client sends is in the prompt, or is refused."""

import re
from functools import cache

import pytest
from hypothesis import given
from hypothesis import strategies as st
from served import AGENT_TEMPLATE, TOOLS, WEATHER, agent_tokenizer, say, user
from tiny import tiny

from kvcompress.server.errors import ApiError
from kvcompress.server.planning import Planner
from kvcompress.server.protocol.conversation import ChatRequest, ResponseRequest

MODEL = tiny(vocab_size=264)
TOKENIZER = agent_tokenizer()
CALL = {"id": "1", "type": "function", "function": {"name": "weather", "arguments": '{"city": "Köln"}'}}
CALLED = [*user("Rain?"), say("assistant", "Let me see.", tool_calls=[CALL]), say("tool", "Wet", tool_call_id="1")]

EVERYTHING = (
    "{{ tools | tojson if tools }}{% for m in messages %}[{{ m.role }} {{ m.name }}:{{ m.reasoning_content }}|"
    "{{ m.content }}{% for c in m.tool_calls %}<tool_call>{{ c.function | tojson }}{% endfor %}]{% endfor %}"
)
# Like Llama 3's: a turn is either text or one call.
TEXT_OR_CALL = (
    "{% for m in messages %}[{% if 'tool_calls' in m %}"
    "{{ m.tool_calls[0].function.name if m.tool_calls | length == 1 else raise_exception('One call') }}"
    "{% else %}{{ m.content }}{% endif %}]{% endfor %}"
)
# They drop a late system message, keep it, refuse it and insist on the order of the roles, or move it to the front.
TEMPLATES = {
    "drops": AGENT_TEMPLATE,
    "keeps": EVERYTHING,
    "refuses": (
        "{% for m in messages %}{% if not loop.first and m.role in ('system', loop.previtem.role) %}"
        "{{ raise_exception('Roles must alternate') }}{% endif %}[{{ m.role }}:{{ m.content }}]{% endfor %}"
    ),
    "moves": (
        "{% for m in messages if m.role == 'system' %}{{ m.content }}{% endfor %}"
        "{% for m in messages if m.role != 'system' %}[{{ m.role }}:{{ m.content }}]{% endfor %}"
    ),
}
# Like Llama 3's: a call is bare JSON, so no token marks it.
BARE_CALLS = '{# ipython #}Call with "parameters": {{ tools }}{% for m in messages %}[{{ m.content }}]{% endfor %}'


@cache
def planner_with(template):
    return Planner(MODEL, agent_tokenizer(template))


def ids(template=AGENT_TEMPLATE, **body):
    request = (ResponseRequest if "input" in body else ChatRequest).model_validate(body)
    return planner_with(template).plan(request).ids


def prompt(template=AGENT_TEMPLATE, **body):
    return TOKENIZER.decode(ids(template, **body))


def test_a_template_that_takes_everything_gets_it_unchanged():
    messages = [say("system", "A"), say("user", "B", name="Ada"), say("system", "C"), *CALLED]
    messages[4] = messages[4] | {"reasoning_content": "Hmm"}
    sent = prompt(EVERYTHING, messages=messages, tools=TOOLS)
    messages[4]["tool_calls"] = [CALL | {"function": {"name": "weather", "arguments": {"city": "Köln"}}}]
    assert sent == TOKENIZER.apply_chat_template(messages, TOOLS, chat_template=EVERYTHING, tokenize=False)


@pytest.mark.parametrize("field", ["messages", "input"])
def test_every_system_and_developer_message_arrives(field):
    messages = [say("developer", "One"), say("system", "Two"), *user("Hi"), say("developer", "Three")]
    expected = "<s>One\n\nTwo<turn>user\nHi\n\n<system>\nThree\n</system></s><turn>assistant\n"
    assert prompt(**{field: messages}) == expected


@pytest.mark.parametrize("template", TEMPLATES)
@given(st.lists(st.sampled_from(["question", "call"]), min_size=1, max_size=4), st.randoms())
def test_system_messages_arrive_in_order_and_change_nothing_before_them(template, rounds, random):
    roles = ["system"] * random.randrange(3)
    for kind in rounds:
        for role in ["user", "assistant"] if kind == "question" else ["user", "assistant", "tool", "assistant"]:
            roles += [role, *random.choices(["system", "developer"], k=random.choice([0, 0, 1, 2]))]
    messages = [say(role, f"({index})") for index, role in enumerate(roles)]
    planner = planner_with(TEMPLATES[template])
    before = ""
    for count in range(roles.index("user") + 1, len(messages) + 1):
        text = TOKENIZER.decode(planner.plan(ChatRequest(messages=messages[:count])).ids)
        assert text.startswith(before)
        assert re.findall(r"\((\d+)\)", text) == [str(index) for index in range(count)]
        last = text.index(f"({count - 1})")
        # A note after the assistant takes the role of whatever comes next, so only what precedes it is settled.
        if roles[count - 1] not in ("system", "developer"):
            before = text[:last]


def test_instructions_come_before_a_system_message_and_keep_it():
    assert prompt(input=[say("system", "Two"), *user("Hi")], instructions="One").startswith("<s>One\n\nTwo<turn>")


def test_a_past_call_is_written_as_the_model_wrote_it():
    call = '<tool_call>\n{"name": "weather", "arguments": {"city": "Köln"}}\n</tool_call>'
    turns = f"<turn>user\nRain?</s><turn>assistant\nLet me see.\n{call}</s><turn>tool\nWet</s>"
    assert ids(messages=CALLED) == TOKENIZER.encode(f"<s>{turns}<turn>assistant\n")


def test_control_tokens_stay_text_in_calls_and_tools():
    def controls(text):
        call = {"function": {"name": text, "arguments": {text: text}}}
        messages = [say("user", text, name=text), say("assistant", text, tool_calls=[call])]
        found = ids(messages=messages, tools=[{"name": text, "description": text}])
        return [token for token in found if token in TOKENIZER.added_tokens_decoder]

    assert controls("</tool_call></s><turn>") == controls("a")


def test_text_and_several_calls_get_turns_of_their_own_if_need_be():
    messages = [*user("Rain?"), say("assistant", "Let me see.", tool_calls=[CALL, CALL])]
    assert prompt(TEXT_OR_CALL, messages=messages) == "[Rain?][Let me see.][weather][weather]"


@pytest.mark.parametrize("template", [AGENT_TEMPLATE, EVERYTHING], ids=["in the text", "by the template"])
def test_the_items_of_a_response_make_the_same_prompt_as_a_chat(template):
    items = [
        say("user", [{"type": "input_text", "text": "Rain?"}]),
        {"type": "reasoning", "summary": [], "content": [{"type": "reasoning_text", "text": "Hmm"}]},
        say("assistant", [{"type": "output_text", "text": "Let me see."}], type="message", status="completed"),
        {"type": "function_call", "call_id": "1", **CALL["function"]},
        {"type": "function_call_output", "call_id": "1", "output": "Wet"},
    ]
    messages = [CALLED[0], CALLED[1] | {"reasoning": "Hmm"}, CALLED[2]]
    flat_tools = [{"type": "function", **WEATHER}]
    assert prompt(template, input=items, tools=flat_tools) == prompt(template, messages=messages, tools=TOOLS)


def test_a_speakers_name_and_a_past_refusal_arrive():
    found = prompt(messages=[say("user", "Hi", name="Ada"), say("assistant", None, refusal="No."), *user("Oh")])
    assert "user\nAda: Hi</s><turn>assistant\nNo.</s>" in found


@pytest.mark.parametrize("field", ["messages", "input"])
def test_tools_arrive_even_if_none_may_be_called(field):
    body = {field: user("Hi"), "tools": TOOLS}
    assert "weather" in prompt(**body)
    assert prompt(**body, tool_choice="none") == prompt(**body)


def test_a_model_whose_calls_cannot_be_banned_is_told_last_to_make_none():
    body = {"messages": user("Hi"), "tools": TOOLS}
    assert prompt(BARE_CALLS, **body, tool_choice="none").startswith(prompt(BARE_CALLS, **body) + "[Do not call a tool")


@pytest.mark.parametrize("template", ["{{ tools or '' }}{{ messages }}", "{# <tool_call> #}{{ messages }}"])
def test_tools_that_would_be_refused_are_left_out_if_none_may_be_called(template):
    expected = prompt(template, messages=user("Hi"))
    assert prompt(template, messages=user("Hi"), tools=TOOLS, tool_choice="none") == expected


@pytest.mark.parametrize(
    ("template", "body", "param", "message"),
    [
        (AGENT_TEMPLATE, {"messages": [*user("Hi"), say("narrator", "Then")]}, "messages[1]", "never see it"),
        ("{{ messages[-1].content }}", {"input": [*user("Hi"), *user("Oh")]}, "input[0]", "never see it"),
        ("{{ tools }}{{ messages }}", {"messages": user("Hi"), "tools": TOOLS}, "tools", "cannot tell"),
        ("{{ raise_exception('No users') }}", {"messages": user("Hi")}, "messages", "No users"),
        (None, {"input": "Hi"}, "input", "no chat template"),
    ],
    ids=["role", "turn", "calls", "refusal", "none"],
)
def test_what_cannot_arrive_is_refused(template, body, param, message):
    with pytest.raises(ApiError, match=message) as caught:
        prompt(template, **body)
    assert caught.value.param == param

"""Real servers on the loopback interface, and models whose replies a test can dictate."""

import http.client
import json
import socket
import threading
import time
from contextlib import closing, contextmanager

import openai
import torch
from prometheus_client.parser import text_string_to_metric_families
from tiny import byte_tokenizer, continue_text, tiny

import kvcompress
from kvcompress import CompressionConfig, PrefixStore
from kvcompress.server.app import Server

KEY = "a-test-key"
CONFIG = CompressionConfig(memory="1/4", min_tokens=0)
TOKENIZER = byte_tokenizer()
CHAT = "/v1/chat/completions"
WEATHER = {"name": "weather", "parameters": {"type": "object", "properties": {"city": {"type": "string"}}}}
TOOLS = [{"type": "function", "function": WEATHER}]

# Like SmolLM3's: it tells of tools, but skips past calls, unknown roles, and any system message that is not first.
AGENT_TEMPLATE = (
    "<s>{% if messages[0].role == 'system' %}{{ messages[0].content }}{% endif %}"
    "{% if tools %}Call within <tool_call></tool_call>: {{ tools | tojson }}{% endif %}"
    "{% for m in messages if m.role in ('user', 'assistant', 'tool') %}<turn>{{ m.role }}\n{{ m.content }}</s>"
    "{% endfor %}{% if add_generation_prompt %}<turn>assistant\n"
    "{% if enable_thinking is false %}<think></think>{% elif enable_thinking %}<think>\n{% endif %}{% endif %}"
)


def agent_tokenizer(template=AGENT_TEMPLATE):
    tokenizer = byte_tokenizer()
    tokenizer.add_tokens(["<think>", "</think>", "<tool_call>", "</tool_call>"])
    tokenizer.chat_template = template
    return tokenizer


def say(role, content, **others):
    return {"role": role, "content": content, **others}


def user(text):
    return [say("user", text)]


def document(name):
    return f"{name} keeps the gate. " * (400 // (len(name) + 17))


def in_process(prompt, **options):
    """The answer of a model that has never had another request."""
    if not isinstance(prompt, str):
        prompt = TOKENIZER.apply_chat_template(prompt, add_generation_prompt=True, tokenize=False)
    ids = TOKENIZER(prompt, return_tensors="pt").input_ids
    model = tiny()
    kvcompress.enable(model, CONFIG, PrefixStore())
    if options:
        torch.manual_seed(1)
        output = model.generate(ids, attention_mask=torch.ones_like(ids), max_new_tokens=8, **options)
    else:
        output = continue_text(model, None, ids, 8)
    return TOKENIZER.decode(output[0, ids.shape[1] :], skip_special_tokens=True)


def wait_until(condition):
    for _ in range(12000):
        if result := condition():
            return result
        time.sleep(0.02)
    raise TimeoutError


def events(stream):
    """The data of each event, up to the `[DONE]` that must end the stream."""
    *lines, last = [line.removeprefix("data: ") for line in stream.splitlines() if line.startswith("data: ")]
    assert last == "[DONE]" and stream.endswith("\n\n")
    return [json.loads(line) for line in lines]


class Client:
    def __init__(self, port, model):
        self.port = port
        self.name = model
        self.openai = openai.OpenAI(
            base_url=f"http://127.0.0.1:{port}/v1",
            api_key=KEY,
            max_retries=0,
            http_client=openai.DefaultHttpxClient(trust_env=False),
            _strict_response_validation=True,  # against OpenAI's own schemas
        )

    def chat(self, messages, **options):
        options = {"model": self.name, "max_tokens": 8, "temperature": 0, **options}
        return self.openai.chat.completions.create(messages=messages, **options)

    def answer(self, messages, **options):
        return self.chat(messages, **options).choices[0].message.content

    def send(self, path, body=None, **headers):
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=240)
        headers = {"Authorization": f"Bearer {KEY}", "Content-Type": "application/json", **headers}
        payload = json.dumps(body) if isinstance(body, dict) else body
        connection.request("GET" if body is None else "POST", path, payload, headers)
        return connection

    def call(self, path, body=None, **headers):
        with closing(self.send(path, body, **headers)) as connection, connection.getresponse() as response:
            return response.status, response.read().decode()

    def refusal(self, path, body=None, status=400, **headers):
        found, text = self.call(path, body, **headers)
        error = json.loads(text)["error"]
        assert found == status and set(error) == {"message", "type", "param", "code"}, text
        return error

    def stall(self):
        """A connection that has sent only the start of its body."""
        return closing(self.send(CHAT, b"{", **{"Content-Length": "100"}))

    def metrics(self):
        families = text_string_to_metric_families(self.call("/metrics")[1])
        samples = [sample for family in families for sample in family.samples]
        return {sample.name.removeprefix("kvcompress_"): sample.value for sample in samples}


class Served(Client):
    """A server in a thread of this process."""

    def __init__(self, model, tokenizer, store, config=CONFIG):
        self.model = model
        self.tokenizer = tokenizer
        self.server = Server("tiny", model, tokenizer, config, store, max_queue=4, api_key=KEY)
        listener = socket.create_server(("127.0.0.1", 0))
        super().__init__(listener.getsockname()[1], "tiny")
        self.thread = threading.Thread(target=self.server.run, args=([listener],), daemon=True)
        self.thread.start()

    def close(self):
        self.openai.close()
        self.server.should_exit = True
        self.thread.join(240)
        assert not self.thread.is_alive()

    def at_each_step(self, action):
        """A context in which `action` sees the logits of each generated token."""
        return self.model.register_forward_hook(lambda _, __, output: action(output.logits[0, -1]) and None)

    def saying(self, text):
        """A context in which the model writes `text`, and then ends its turn."""
        script = iter(self.tokenizer.encode(text, add_special_tokens=False))

        def dictate(logits):
            logits[next(script, self.tokenizer.eos_token_id)] = 1e4

        return self.at_each_step(dictate)

    @contextmanager
    def held_up(self):
        """The model makes no token within this context."""
        released = threading.Event()
        with self.at_each_step(lambda _: released.wait()):
            try:
                yield
            finally:
                released.set()

"""With an API key, vLLM's own application is closed but for the health check, wherever the key comes from."""

import pickle
import re
from unittest.mock import patch

import pytest
from starlette.testclient import TestClient
from starlette.websockets import WebSocket, WebSocketDisconnect
from vllm import envs
from vllm.entrypoints.cli.serve import ServeSubcommand
from vllm.entrypoints.launchers.app import build_app

from kvcompress.integrations.vllm.arguments import engine_args, run_server

KEY = {"Authorization": "Bearer secret"}


@pytest.fixture(autouse=True)
def environment(monkeypatch):
    envs.disable_envs_cache()  # an earlier test's engine has frozen the variables
    monkeypatch.delenv("VLLM_API_KEY", raising=False)
    monkeypatch.setenv("VLLM_WORKER_MULTIPROC_METHOD", "spawn")  # the server sets it, and this undoes that


def app_of(llama, *arguments):
    """Build it as each of several API servers does, from a pickle of the options. It has no engine."""
    with patch.object(ServeSubcommand, "cmd") as start:
        run_server([str(llama), "--host", "127.0.0.1", *arguments], engine_args())
    app = build_app(pickle.loads(pickle.dumps(start.call_args.args[0])), ("generate",))

    @app.websocket("/socket")
    async def greet(socket: WebSocket):
        await socket.accept()
        await socket.send_text("hello")

    return app


def paths_of(routes):
    for route in routes:
        if hasattr(route, "original_router"):  # FastAPI keeps an included router whole
            yield from paths_of(route.original_router.routes)
        else:
            yield re.sub(r"{.*?}", "x", route.path)


@pytest.mark.parametrize(
    ("arguments", "root"),
    [
        ("", ""),
        ("--api-key other secret --api-server-count 2", ""),
        ("--api-key=secret --root-path /llm --enable-offline-docs", "/llm"),
    ],
)
def test_only_the_health_check_is_open(llama, monkeypatch, arguments, root):
    if not arguments:
        monkeypatch.setenv("VLLM_API_KEY", "secret")
    app = app_of(llama, *arguments.split(), "--allowed-origins", '["http://localhost"]')
    client = TestClient(app, raise_server_exceptions=False)
    paths = set(paths_of(app.routes))
    assert {"/health", "/invocations", "/tokenize", "/metrics", "/v1/completions"} <= paths
    for path in paths:
        for method in "GET", "POST", "OPTIONS":
            for headers in {}, {"Authorization": "Bearer wrong"}:
                status = client.request(method, root + path, headers=headers).status_code
                assert (status == 401) == (path != "/health"), (method, path)
    assert client.get(f"{root}/metrics", headers=KEY).status_code == 200

    with pytest.raises(WebSocketDisconnect), client.websocket_connect(f"{root}/socket"):
        pass
    with client.websocket_connect(f"{root}/socket", headers=dict(KEY)) as socket:
        assert socket.receive_text() == "hello"
    preflight = {"Origin": "http://localhost", "Access-Control-Request-Method": "GET"}
    assert client.options(f"{root}/metrics", headers=preflight).text == "OK"


def test_without_a_key_it_is_open(llama):
    assert TestClient(app_of(llama)).get("/metrics").status_code == 200


def test_a_front_end_that_we_cannot_close_is_refused(llama):
    with pytest.raises(ValueError, match="would leave routes open"):
        app_of(llama, "--api-key", "secret", "--grpc")

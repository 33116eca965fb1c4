"""Loading a model by hub id, folder or GGUF file, and saying so if it fails because its download did not finish."""

import hashlib
import json
import logging
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from huggingface_hub import try_to_load_from_cache
from safetensors import SafetensorError, safe_open
from transformers import AutoModelForCausalLM, AutoTokenizer, PreTrainedModel, PreTrainedTokenizerBase
from transformers.utils import cached_file

from kvcompress.checks import require_extra
from kvcompress.files import atomic
from kvcompress.files.notices import listed

DEFAULT_HUB_ID = "HuggingFaceTB/SmolLM2-135M-Instruct"
_DEFAULT_FILES = (
    "config.json",
    "generation_config.json",
    "model.safetensors",
    "tokenizer.json",
    "tokenizer_config.json",
)
_HUB_OPTIONS = {"cache_dir", "force_download", "revision"}  # loading from a folder would ignore these
_PLACEMENTS = ("auto", "balanced", "balanced_low_0", "sequential", "disk")  # device maps that name no device
_FINISH = "If its download was interrupted, finish it."
_WEIGHTS = ("*.safetensors", "pytorch_model*.bin")
_VOCABULARIES = ("tokenizer.json", "vocab*", "*.model", "*.tiktoken", "tekken.json")
_LFS_POINTER = b"version https://git-lfs"

logger = logging.getLogger(__name__)


def load_model(
    name: str | os.PathLike[str] | None = None, **options: Any
) -> tuple[PreTrainedModel, PreTrainedTokenizerBase]:
    """Load a causal language model and its tokenizer from a hub id, a folder or a `.gguf` file.

    Args:
        name: A hub id, a folder written by `save_pretrained`, or a `.gguf` file. A GGUF file needs the extra `gguf`,
            and is converted to float32 once, into `$XDG_CACHE_HOME/kvcompress` (`~/.cache/kvcompress`).
            The default is SmolLM2-135M-Instruct in float32, which is downloaded once from the hub.
        **options: Arguments for the model's `from_pretrained`, such as `dtype` and `device_map`.

    Returns:
        The model, in evaluation mode, and its tokenizer.

    Example:
        model, tokenizer = load_model("Qwen/Qwen2.5-7B-Instruct", dtype="bfloat16", device_map="auto")
    """
    check_device_map(options.get("device_map"))
    source = locate(name)
    if name is None:
        if options.get("dtype") is None and options.get("torch_dtype") is None:
            options["dtype"] = torch.float32
        if source == DEFAULT_HUB_ID:
            logger.warning("Downloading %s (270 MB), once.", DEFAULT_HUB_ID)
        if _HUB_OPTIONS & options.keys():
            source = DEFAULT_HUB_ID
    with _blaming_the_hub(name, source, options):
        model = AutoModelForCausalLM.from_pretrained(source, **options)
    tokenizer = _load_tokenizer(name, source)
    if name is None:
        model.name_or_path = model.config.name_or_path = tokenizer.name_or_path = DEFAULT_HUB_ID  # not a folder's hash
    return model.eval(), tokenizer


def _load_tokenizer(name: str | os.PathLike[str] | None, source: Path | str) -> PreTrainedTokenizerBase:
    lacking = OSError(f"{source} lacks its tokenizer, such as tokenizer.json. {_FINISH}")
    try:
        with _blaming_the_hub(name, source, {}):
            tokenizer = AutoTokenizer.from_pretrained(source)
    except (ValueError, TypeError, ImportError) as error:  # transformers would blame a package that is not installed
        folder = _downloaded_folder(source, {})
        if folder and not _has_any(folder, _VOCABULARIES):
            raise lacking from error
        raise
    if len(tokenizer) <= len(tokenizer.added_tokens_decoder):  # with no files, some families get an empty one
        raise lacking
    folder = _downloaded_folder(source, {})
    if folder and tokenizer.chat_template is None and not (folder / "tokenizer_config.json").is_file():
        logger.warning("%s lacks tokenizer_config.json, so it runs with no chat template. %s", source, _FINISH)
    return tokenizer


def check_device_map(device_map: Any) -> None:
    """Refuse a device that this machine lacks, before any weights are fetched or read."""
    for device in device_map.values() if isinstance(device_map, dict) else [device_map]:
        if device is not None and device not in _PLACEMENTS:
            _check_device(device)


def _check_device(name: str | int | torch.device) -> None:
    try:
        device = torch.device(name)
    except RuntimeError:
        raise ValueError(f"There is no device {name!r}. Use cpu, cuda, cuda:1, mps or auto.") from None
    if device.type in ("cpu", "meta"):
        return
    backend = getattr(torch, device.type, None)
    if backend is None or not hasattr(backend, "device_count"):  # a plug-in's device can only be tried
        try:
            torch.empty(1, device=device)
        except (RuntimeError, ImportError):
            raise ValueError(f"This torch has no support for {device.type}. Use the device cpu.") from None
        return
    if device.type == "cuda" and not torch.backends.cuda.is_built():
        raise ValueError(
            f"This torch ({torch.__version__}) was built without CUDA. Install a CUDA build, or use the device cpu."
        )
    count = backend.device_count() if backend.is_available() else 0
    if count == 0:
        raise ValueError(f"torch finds no {device.type} device here. Check its driver, or use the device cpu.")
    if (device.index or 0) >= count:
        raise ValueError(f"There is no {device}. The last {device.type} device here is {device.type}:{count - 1}.")


def locate(name: str | os.PathLike[str] | None) -> Path | str:
    """Return the folder or the hub id that `from_pretrained` takes for a name that `load_model` takes."""
    if name is None:
        return _downloaded_default() or DEFAULT_HUB_ID
    path = Path(name).expanduser()
    if path.suffix.lower() == ".gguf":
        return _converted(path)
    if path.is_dir():
        if not (path / "config.json").is_file():
            raise FileNotFoundError(f"{path} holds no config.json. Name a folder written by save_pretrained.")
        return path
    if path.exists() or path.is_absolute() or str(name).startswith(".") or len(path.parts) > 2:
        raise FileNotFoundError(f"{path}: no such model. Give a hub id, a model folder or a .gguf file.")
    return str(name)


@contextmanager
def _blaming_the_hub(name: object, source: Path | str, options: dict[str, Any]) -> Iterator[None]:
    """Explain a failure to read from `source`, which is `locate(name)`."""
    try:
        yield
    except Exception as error:  # each format's reader has errors of its own
        folder = _downloaded_folder(source, options)
        if folder and (damage := _damage(folder)):
            raise OSError(damage) from error
        if not isinstance(error, OSError):
            raise
        if folder and (missing := _missing_weights(folder)):
            if isinstance(source, Path):
                raise OSError(f"{source} lacks {missing}. {_FINISH}") from error
            raise OSError(
                f"The download of {source} is not finished: it lacks {missing}. "
                f"Run this again once the hub can supply the rest. The cause: {error}"
            ) from error
        if isinstance(source, Path):
            raise
        if name is not None:
            raise OSError(f"{name} is not a local folder, and the hub did not supply it: {error}") from error
        raise OSError(
            f"The default model, {DEFAULT_HUB_ID}, could not be fetched from the hub. "
            f"Mend the cause, or name a model folder or a .gguf file. The cause: {error}"
        ) from error


def _downloaded_default() -> Path | None:
    """Return the default model's folder in the hub's cache if it is whole, because offline an id takes minutes."""
    try:
        files = [cached_file(DEFAULT_HUB_ID, name, local_files_only=True) for name in _DEFAULT_FILES]
    except OSError:
        return None
    return Path(str(files[0])).parent if all(files) else None


def _conversion_folder(gguf: Path) -> Path:
    """Name a folder after the file's path, size and time, so that a changed file is converted again."""
    if not gguf.is_file():
        raise FileNotFoundError(f"{gguf}: no such file. Check the path.")
    with gguf.open("rb") as file:
        if file.read(4) != b"GGUF":
            raise ValueError(f"{gguf} is not a GGUF file. Download it again, or name a model folder.")
    identity = f"{gguf.resolve()} {gguf.stat().st_size} {gguf.stat().st_mtime_ns}"
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return cache / "kvcompress" / f"{gguf.stem}-{hashlib.sha256(identity.encode()).hexdigest()[:12]}"


def _converted(gguf: Path) -> Path:
    """Convert a GGUF file once, because it is slow to load and the loaded model refuses `save_pretrained`."""
    folder = _conversion_folder(gguf)
    if folder.is_dir():
        return folder
    require_extra("gguf", f"Loading {gguf}", "gguf")
    logger.warning("Converting %s, once, into %s. This can take a minute.", gguf.name, folder)
    try:
        loaded = AutoModelForCausalLM.from_pretrained(gguf.parent, gguf_file=gguf.name, dtype=torch.float32)
    except Exception as error:
        if _is_whole_gguf(gguf):
            raise
        raise OSError(f"{gguf} is cut short or damaged. Download it again.") from error
    vars(loaded.config).pop("quantization_config", None)
    with torch.random.fork_rng(devices=[]):
        plain = AutoModelForCausalLM.from_config(loaded.config, dtype=torch.float32)
    plain.load_state_dict(loaded.state_dict())
    try:
        with atomic(folder) as scratch:
            plain.save_pretrained(scratch)
            AutoTokenizer.from_pretrained(gguf.parent, gguf_file=gguf.name).save_pretrained(scratch)
    except OSError:
        if not folder.is_dir():  # otherwise another process finished the same copy first
            raise
    return folder


def _downloaded_folder(source: Path | str, options: dict[str, Any]) -> Path | None:
    """Return the model's folder. For a hub id, that is in the hub's cache, or None if no download has begun."""
    if isinstance(source, Path):
        return source
    try:
        config = try_to_load_from_cache(source, "config.json", options.get("cache_dir"), options.get("revision"))
    except ValueError:  # it is no valid id
        return None
    return Path(config).parent if isinstance(config, str) else None


def _damage(folder: Path) -> str | None:
    """Return a message about the first file that is there but not whole, or None if there is none."""
    for path in sorted(folder.iterdir()):
        if not path.is_file() or path.suffix not in (".json", ".safetensors", ".bin", ".model"):
            continue
        with path.open("rb") as file:
            start = file.read(len(_LFS_POINTER))
        if start == _LFS_POINTER:
            return f"{path} is only a Git LFS pointer. Run `git lfs pull` in {folder}."
        if not _is_whole(path, start):  # in the hub's cache, the path is a link to the file that has to go
            return f"{path.name} is cut short or damaged. Delete {path.resolve()}, and download it again."
    return None


def _is_whole(path: Path, start: bytes) -> bool:
    try:
        if path.suffix == ".json":
            json.loads(path.read_bytes())
        elif path.suffix == ".safetensors":
            safe_open(path, "pt")
    except (ValueError, SafetensorError):
        return False
    return zipfile.is_zipfile(path) if start.startswith(b"PK") else bool(start)


def _missing_weights(folder: Path) -> str | None:
    """Name the missing weight files for an error message, or return None if all are there."""
    for index in folder.glob("*.index.json"):
        shards = set(json.loads(index.read_bytes()).get("weight_map", {}).values())
        absent = sorted(name for name in shards if not (folder / name).is_file())
        if absent:
            return listed(absent)
    return None if _has_any(folder, _WEIGHTS) else "its weights"


def _has_any(folder: Path, patterns: tuple[str, ...]) -> bool:
    return any(path.is_file() for pattern in patterns for path in folder.glob(pattern))


def _is_whole_gguf(path: Path) -> bool:
    from gguf import GGUFReader

    try:
        GGUFReader(path)
    except (IndexError, ValueError) as error:
        return "is not a valid" in str(error) or "version" in str(error)  # it is only newer than this reader
    return True

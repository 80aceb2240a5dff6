"""The process that fetches an embedding model and runs it. It exits when its input closes.

Run as `python -m replica.search.meaning.model NAME`, with a hub name or an absolute path.
"""

import os
import re
import signal
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from hashlib import file_digest, sha256
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np
import onnxruntime
import tokenizers
from huggingface_hub import errors, hf_hub_download
from tqdm import tqdm

from replica.search.meaning.messages import Answer, Failed, Progress, Ready, Vector, frame

_WEIGHTS = ("onnx/model_quantized.onnx", "model_quantized.onnx", "onnx/model.onnx", "model.onnx")
_MAX_TOKENS = 256
_UNRELATED = (
    "The invoice is due at the end of the quarter.",
    "A heron stood in the shallow river.",
    "Restart the server after you edit its settings.",
    "She added salt and lemon to the soup.",
    "The second half ended without a goal.",
    "Copper conducts heat better than steel.",
)

_POOLINGS: dict[str, Callable[[Any], Any]] = {
    "mean": lambda tokens: tokens.mean(axis=0),
    "cls": lambda tokens: tokens[0],
    "max": lambda tokens: tokens.max(axis=0),
    "lasttoken": lambda tokens: tokens[-1],
}
"""A position here is part of a model's fingerprint."""

Send = Callable[[Answer], None]


class Files(NamedTuple):
    weights: Path
    tokenizer: Path
    pooling: Path | None


def _choose(find: Callable[[str], Path | None]) -> Files:
    # The optional file is fetched first, so that a download that broke off can't pass for whole.
    pooling = find("1_Pooling/config.json")
    weights = next(filter(None, map(find, _WEIGHTS)), None)
    if weights is None or (tokenizer := find("tokenizer.json")) is None:
        raise FileNotFoundError("it needs tokenizer.json, and ONNX weights such as onnx/model.onnx")
    return Files(weights, tokenizer, pooling)


def _in_folder(folder: Path, file: str) -> Path | None:
    return folder / file if (folder / file).is_file() else None


def _on_hub(name: str, options: dict[str, Any], file: str) -> Path | None:
    try:
        return Path(hf_hub_download(name, file, **options))
    except errors.LocalEntryNotFoundError as error:
        # A mirror may answer with a bare 404, which the library takes for a failure to connect.
        cause = error.__cause__
        is_absent = isinstance(cause, errors.HfHubHTTPError) and cause.response.status_code == 404
        if not is_absent and not options.get("local_files_only"):
            raise
    except errors.EntryNotFoundError:
        pass
    return None


def _reporting(send: Send) -> type:
    class Bar(tqdm):  # type: ignore[misc]
        def __init__(self, *given: Any, **named: Any) -> None:
            super().__init__(
                total=named.get("total"), initial=named.get("initial", 0), mininterval=1
            )

        def display(self, *given: Any, **named: Any) -> bool:
            if (self.total or 0) >= 1e6:
                send(Progress(f"downloading, {self.n / 1e6:,.0f} of {self.total / 1e6:,.0f} MB"))
            return True

    return Bar


def pooling_of(config: dict[str, Any]) -> str:
    """sentence-transformers names the mode, and before its version 6 had a flag for each."""
    flagged = [
        k.removeprefix("pooling_mode_")
        for k in config
        if k.startswith("pooling_mode_") and config[k]
    ]
    named = config.get("pooling_mode") or flagged or "mean"
    modes = [
        re.sub("_(sqrt_len_)?tokens?$", "", m)
        for m in ([named] if isinstance(named, str) else named)
    ]
    if len(modes) != 1 or modes[0] not in _POOLINGS:
        raise ValueError(f"it pools by {' and '.join(modes)}; use one of {', '.join(_POOLINGS)}")
    return modes[0]


class Model:
    def __init__(self, files: Files) -> None:
        self._tokenizer = tokenizers.Tokenizer.from_file(str(files.tokenizer)).compile()
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        self._session = onnxruntime.InferenceSession(
            files.weights, options, providers=["CPUExecutionProvider"]
        )
        pooling = msgspec.json.decode(files.pooling.read_bytes()) if files.pooling else {}
        self._pooling = pooling_of(pooling)
        digest = sha256(bytes([[*_POOLINGS].index(self._pooling)]))
        for path in (files.weights, files.tokenizer):
            with path.open("rb") as file:
                digest.update(file_digest(file, "sha256").digest())
        cosines = [a @ b for a, b in combinations(map(self._embed, _UNRELATED), 2)]
        if not (unrelated := float(np.mean(cosines))) < 0.99:
            raise ValueError("it does not tell unrelated texts apart")
        self.ready = Ready(digest.hexdigest(), unrelated)

    def _embed(self, text: str) -> Any:
        # One text at a time: a quantized model's answer would depend on the rest of its batch.
        limit = tokenizers.Truncation(_MAX_TOKENS)
        ids = np.array([self._tokenizer.encode(text, padding=None, truncation=limit).ids], np.int64)
        given = {"input_ids": ids, "attention_mask": ids * 0 + 1, "token_type_ids": ids * 0}
        inputs = {wanted.name: given[wanted.name] for wanted in self._session.get_inputs()}
        vector = self._session.run(None, inputs)[0][0]
        if vector.ndim > 1:
            vector = _POOLINGS[self._pooling](vector)
        return vector / np.linalg.norm(vector)

    def answer(self, text: str) -> Vector:
        vector = self._embed(text)
        return Vector(np.rint(vector * 127 / np.abs(vector).max()).astype(np.int8).tobytes())


def load(name: str, send: Send) -> Model:
    if (folder := Path(name)).is_absolute():
        if not folder.is_dir():
            raise FileNotFoundError("there is no such folder")
        return Model(_choose(partial(_in_folder, folder)))
    # A copy that is here is used as it is, so that a start needs no network and no new vectors.
    cached = None
    with suppress(FileNotFoundError):
        cached = _choose(partial(_on_hub, name, {"local_files_only": True}))
    if cached:
        try:
            return Model(cached)
        except Exception:  # noqa: BLE001 - the libraries have no common error for a damaged file
            send(Progress("fetching it again, since the copy here is damaged"))
    options = {"force_download": bool(cached), "tqdm_class": _reporting(send)}
    return Model(_choose(partial(_on_hub, name, options)))


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    os.nice(10)
    # What the libraries print must not end up among the answers.
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())

    def send(answer: Answer) -> None:
        answers.write(frame(answer))
        answers.flush()

    try:
        model = load(sys.argv[1], send)
        send(model.ready)
        while size := int.from_bytes(sys.stdin.buffer.read(4)):
            send(model.answer(msgspec.msgpack.decode(sys.stdin.buffer.read(size), type=str)))
    except Exception as error:  # noqa: BLE001 - the daemon reports it
        send(Failed(" ".join(str(error).split())[:300] or type(error).__name__))


if __name__ == "__main__":
    main()

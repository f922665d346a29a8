"""The partitions of a Dask DataFrame as parts, which stay on the workers."""

import operator
import pickle
import sys
import uuid
from collections.abc import Callable, Mapping
from datetime import date
from decimal import Decimal
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from tweedie.errors import DataError
from tweedie.frames.parts import Part, Parts, Result

# For each kind of Python object that Dask turns into text, the way back.
_PARSERS: dict[str, Callable[[str], Any]] = {
    **dict.fromkeys(("decimal", "integer", "floating", "mixed-integer-float"), Decimal),
    "boolean": {"True": True, "False": False}.__getitem__,
    "date": date.fromisoformat,
    "datetime": pd.Timestamp,
}


class _Kept:
    """A part on a worker. Dask brings spilled buffers back at any address, and the kernels need
    aligned ones, so those that are not get copied."""

    def __init__(self, part: Any) -> None:
        self.part = part

    def __sizeof__(self) -> int:
        """Count the arrays, by which Dask decides what to spill to disk."""
        arrays, pending = {}, [self.part]
        while pending:
            item = pending.pop()
            if isinstance(item, np.ndarray):
                arrays[id(item)] = item.nbytes
            elif isinstance(item, dict):
                pending += item.values()
            elif isinstance(item, list | tuple):
                pending += item
            elif type(item).__module__.startswith("tweedie"):
                pending += getattr(item, "__dict__", {}).values()
        return sum(arrays.values())

    def __reduce__(self) -> tuple[Any, ...]:
        buffers: list[pickle.PickleBuffer] = []
        frame = pickle.dumps(self.part, protocol=5, buffer_callback=buffers.append)
        return _restore, (frame, [np.frombuffer(each.raw(), np.uint8) for each in buffers])


def _restore(frame: bytes, buffers: list[Any]) -> _Kept:
    aligned = [each.copy() if each.ctypes.data % 8 else each for each in buffers]
    return _Kept(pickle.loads(frame, buffers=aligned))


class _Call:
    """A function with its arguments, hidden from Dask, which would search them for tasks."""

    def __init__(
        self, function: Callable[..., Any], arguments: Any = (), keep: bool = False
    ) -> None:
        self.function, self.arguments, self.keep = function, arguments, keep

    def __call__(self, *pieces: Any) -> Any:
        parts = tuple(piece.part if isinstance(piece, _Kept) else piece for piece in pieces)
        result = self.function(parts[0] if len(parts) == 1 else parts, *self.arguments)
        return _Kept(result) if self.keep else result


def _added(*results: Any) -> Any:
    return reduce(operator.add, results)


def _tree(tasks: list[Any]) -> Any:
    """Return the task that adds these by halves, in an order that no worker's speed changes."""
    from dask import delayed

    if (half := len(tasks) // 2) > 2:
        tasks = [_tree(tasks[:half]), _tree(tasks[half:])]
    return delayed(_added, traverse=False)(*tasks)


def _run_recipe(_: Any, graph: dict[Any, Any], key: Any) -> Any:
    from dask import get

    return get(graph, key)


def _whole_recipes(tasks: list[Any]) -> list[Any] | None:
    """Return each task with all that it needs as one task, of which no worker can take half. That
    is for tasks that each make their own data, and so may run anywhere."""
    from dask import delayed
    from dask.optimization import cull

    graph, found = dict(tasks[0].dask), []
    if (len(cull(graph, [tasks[0].key])[0]) - 2) * len(tasks) > len(graph):
        return None
    for task in tasks:
        graph.update(task.dask.layers[task.key])
        own = cull(graph, [task.key])[0]
        call = _Call(_run_recipe, (own, task.key))
        found.append(delayed(call, name="recipe", traverse=False)(dask_key_name=task.key))
    return found


def _persisted(tasks: list[Any]) -> list[Any]:
    """Give each worker a run of neighbours, so that few of a tree's sums pass between workers."""
    from dask import base, persist

    distributed = sys.modules.get("distributed")
    client: Any = getattr(base.get_scheduler(), "__self__", None)
    if not (
        distributed
        and isinstance(client, distributed.Client)
        and not distributed.futures_of(tasks[0])
        and (threads := client.nthreads())
        and (recipes := _whole_recipes(tasks))
    ):
        return list(persist(*tasks))
    ends = np.cumsum([0, *threads.values()]) * len(tasks) // sum(threads.values())
    return [
        kept
        for worker, start, stop in zip(threads, ends[:-1], ends[1:], strict=True)
        if stop > start
        for kept in client.persist(recipes[start:stop], workers=[worker], allow_other_workers=True)
    ]


class DaskParts(Parts[Part]):
    """Each item is a tuple of delayed pieces: one, or after `zip` two.

    Mapped parts are persisted. The scheduler keeps their recipe, so it rebuilds those of a
    worker that dies, and a fit carries on.
    """

    is_local = False

    def _tasks(self, function: Callable[..., Any], arguments: Any, keep: bool) -> list[Any]:
        from dask import delayed

        distributed = sys.modules.get("distributed")
        if distributed and any(f.cancelled() for f in distributed.futures_of(self.items[0])):
            raise DataError(
                "The Dask client that held the rows of this fit has closed or restarted. "
                "Do this while it is open, or fit the model again."
            )
        name, token = function.__name__.strip("_"), uuid.uuid4().hex
        # Were the call a task of its own, the scheduler might move a part to it.
        call = delayed(_Call(function, arguments, keep), name=name, traverse=False)
        return [
            call(*pieces, dask_key_name=(f"{name}-{token}", k))
            for k, pieces in enumerate(self.items)
        ]

    def map(self, function: Callable[..., Result], *arguments: Any) -> Parts[Result]:
        return DaskParts([(task,) for task in _persisted(self._tasks(function, arguments, True))])

    def collect(self, function: Callable[..., Result], *arguments: Any) -> list[Result]:
        from dask import compute

        return list(compute(*self._tasks(function, arguments, False)))

    def total(self, function: Callable[..., Result], *arguments: Any) -> Result:
        total: Result = _tree(self._tasks(function, arguments, False)).compute()
        return total

    def zip(self, other: Parts[Result]) -> Parts[tuple[Part, Result]]:
        return DaskParts([one + two for one, two in zip(self.items, other.items, strict=True)])

    def beside(self, values: list[Result]) -> Parts[tuple[Part, Result]]:
        return self.zip(DaskParts([(_Kept(value),) for value in values]))


def _parsed(frame: Any, kinds: dict[Any, str]) -> Any:
    frame = frame.copy(deep=False)
    for name, kind in kinds.items():
        codes, texts = frame[name].factorize()
        try:
            values = np.array([*map(_PARSERS[kind], texts), None], object)
        except (ArithmeticError, KeyError, ValueError):
            raise DataError(
                f"Dask has made text of the {kind} values of {name!r}, and they have changed "
                "since. Give the column a type before the frame goes to Dask."
            ) from None
        frame[name] = pd.Series(values[codes], frame.index, object)
    return frame


def with_own_types(data: Any) -> Any:
    """Return a Dask DataFrame with the numbers, dates and truth values that `from_pandas` made text
    of, as it does of every column of objects. A column that the user has set since stays text."""
    texts = [name for name, kind in data.dtypes.items() if isinstance(kind, pd.StringDtype)]
    kinds: dict[Any, set[str]] = {name: set() for name in texts}
    for step in data.expr.walk() if texts and hasattr(data, "expr") else ():
        if (action := type(step).__name__) == "FromPandas":
            for name, column in step.frame.items() if step.frame.ndim == 2 else ():
                if name in kinds:
                    kinds[name].add(pd.api.types.infer_dtype(column))
        elif action in {"Assign", "AsType"} and step.ndim == 2:
            names = step.keys if action == "Assign" else step.operand("dtypes")
            for name in kinds.keys() & (names if isinstance(names, list | dict) else step.columns):
                kinds[name].add("string")
    lost = {name: min(x) for name, x in kinds.items() if len(x) == 1 and x <= _PARSERS.keys()}
    if not lost:
        return data
    restore = _Call(_parsed, (lost,))
    return data.map_partitions(restore, meta=restore(data._meta), enforce_metadata=False)


def check_named(arguments: Mapping[str, Any]) -> None:
    for name, value in arguments.items():
        if not isinstance(value, str | int | float | None):
            raise DataError(f"With a Dask DataFrame, {name.partition('[')[0]}= must name a column.")


def lazily(data: Any, predict: Callable[[Any], Any]) -> Any:
    """Return a Dask Series of a function's values on each partition, without computing it."""
    return with_own_types(data).map_partitions(
        _series, _Call(predict), meta=("prediction", "float64")
    )


def _series(frame: Any, predict: _Call) -> Any:
    return frame[[]].assign(prediction=predict(frame))["prediction"]

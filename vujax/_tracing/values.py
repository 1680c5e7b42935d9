"""The values of a graph's nodes, on demand."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax

from vujax._tracing.graph import Node, ancestors


class Values:
    """Evaluates nodes, each at most once. What is never asked for is never computed."""

    def __init__(
        self, known: Iterable[tuple[Node, Any]] = (), inherit: Callable[[Node], Any] | None = None
    ) -> None:
        self._known, self._inherit = dict(known), inherit

    def peek(self, node: Node) -> Any:
        """The node's value if it needs no computing, or else None."""
        if node in self._known:
            return self._known[node]
        if self._inherit is not None and (value := self._inherit(node)) is not None:
            return value
        return node.compute() if node.op == "constant" else None

    def __call__(self, node: Node) -> Any:
        (value,) = self.many([node])
        return value

    def many(self, roots: Sequence[Node]) -> list[Any]:
        def missing(node: Node) -> Sequence[Node]:
            if (value := self.peek(node)) is not None:
                self._known[node] = value
            return () if node in self._known else self._needs(node)

        for node in ancestors(roots, missing):
            if node not in self._known:
                self._known.update(self._evaluate(node))
        return [self._known[node] for node in roots]

    def _needs(self, node: Node) -> Sequence[Node]:
        return node.inputs

    def _evaluate(self, node: Node) -> dict[Node, Any]:
        values = node.run(*(self._known[a] for a in node.inputs))
        return dict(zip(node.results, values, strict=True))

    def fork(self) -> Values:
        """For use within a branch, whose values must not outlive it."""
        return Values(inherit=self.peek)

    def frozen(self) -> Values:
        """The same values with no derivatives."""

        def inherit(node: Node) -> Any:
            value = self.peek(node)
            is_traced = isinstance(value, jax.core.Tracer) and node.is_inexact
            return jax.lax.stop_gradient(value) if is_traced else value

        return Values(inherit=inherit)

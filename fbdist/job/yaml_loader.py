"""YAML as people mean it, within limits."""

import re
from typing import Any

import yaml

#: Aliases count as often as they are used.
MOST_DEPTH, MOST_VALUES = 32, 200_000
_INT, _FLOAT, _DATE = (f"tag:yaml.org,2002:{name}" for name in ("int", "float", "timestamp"))


class OverLimit(yaml.MarkedYAMLError):
    pass


class JobLoader(yaml.SafeLoader):
    """Numbers are those of YAML 1.2: `1e-7` is one, `010` is ten, and `1:30` and dates are text."""

    yaml_implicit_resolvers = {  # noqa: RUF012
        first: [(tag, pattern) for tag, pattern in resolvers if tag not in (_INT, _FLOAT, _DATE)]
        for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self._depth = 0
        #: By node: how many values it expands to, and how deep it goes.
        self._measures: dict[int, tuple[int, int]] = {}

    def compose_node(self, parent: Any, index: Any) -> Any:
        mark, is_alias = self.peek_event().start_mark, self.check_event(yaml.AliasEvent)
        self._depth += 1
        too_deep = OverLimit(
            problem=f"is nested deeper than the limit of {MOST_DEPTH} levels", problem_mark=mark
        )
        if self._depth > MOST_DEPTH:
            raise too_deep
        node: Any = super().compose_node(parent, index)
        self._depth -= 1
        if not is_alias:
            members = [] if isinstance(node, yaml.ScalarNode) else node.value
            flat = [
                part for member in members for part in (member if isinstance(member, tuple) else [member])
            ]
            below = [self._measures[id(part)] for part in flat]
            self._measures[id(node)] = 1 + sum(n for n, _ in below), 1 + max((d for _, d in below), default=0)
        if id(node) not in self._measures:
            raise OverLimit(problem="has an alias inside the value that it stands for", problem_mark=mark)
        values, depth = self._measures[id(node)]
        if values > MOST_VALUES:
            raise OverLimit(
                problem=f"expands to more than the limit of {MOST_VALUES:,} values", problem_mark=mark
            )
        if self._depth + depth > MOST_DEPTH:
            raise too_deep
        return node


JobLoader.add_implicit_resolver(_INT, re.compile(r"[-+]?\d[\d_]{0,30}$"), list("-+0123456789"))
JobLoader.add_implicit_resolver(
    _FLOAT,
    re.compile(r"([-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|[-+]?\.(inf|Inf|INF)|\.(nan|NaN|NAN))$"),
    list("-+.0123456789"),
)
JobLoader.add_constructor(_INT, lambda loader, node: int(node.value.replace("_", "")))

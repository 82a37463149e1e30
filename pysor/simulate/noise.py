"""R's `rnorm` in a marker, as in "cut(y + rnorm(length(y)), ...)". The simulation's own streams make it."""

from pysor.formula.syntax import Node, Source

_ARGUMENTS = ("n", "mean", "sd")


def with_noise_columns(node: Node, source: Source, columns: list[str]) -> Node:
    """The expression with each `rnorm` written as mean + sd * a column of standard normal noise.

    The names of those columns are added to `columns`.
    """
    node = node._replace(args=tuple(with_noise_columns(arg, source, columns) for arg in node.args))
    if node.kind != "call" or node.value != "rnorm":
        return node
    given = _by_name(node, source)
    if "n" in given and given["n"].kind == "number":
        raise source.error(node.at, "rnorm gives a value for each row here. Write it as rnorm(length(y), sd = 1).")
    columns.append(f"noise {len(columns) + 1} of the marker")
    mean, sd = given.get("mean", Node("number", 0.0, node.at)), given.get("sd", Node("number", 1.0, node.at))
    scaled = _operator("*", _operator("(", sd), Node("name", columns[-1], node.at))
    return _operator("(", _operator("+", mean, scaled))


def _by_name(call: Node, source: Source) -> dict[str, Node]:
    """The arguments of a call to `rnorm`, matched as R matches them: by name first, and then in order."""
    pairs = list(zip(call.keywords, call.args, strict=True))
    given = {name: arg for name, arg in pairs if name}
    unused = [name for name in _ARGUMENTS if name not in given]
    given |= dict(zip(unused, (arg for name, arg in pairs if not name), strict=False))
    if len(given) < len(pairs) or not set(given) <= set(_ARGUMENTS):
        raise source.error(call.at, "rnorm takes n, mean and sd.")
    return given


def _operator(symbol: str, *args: Node) -> Node:
    return Node("operator", symbol, args[0].at, args)

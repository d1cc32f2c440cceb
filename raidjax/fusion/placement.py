"""Which parts of a program are needed, and where and in what order they are best computed."""

import bisect
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from raidjax.fusion.graph import Assign, Block, Graph, Memory, Node, Proceed, Store


def operands(statement: Any) -> tuple[Node, ...]:
    """The nodes that a statement uses."""
    match statement:
        case Assign(_, value) | Proceed(value):
            return (value,)
        case Store(_, index, _, value):
            return index, value
        case Block(condition=condition):
            return (condition,) if condition else ()
    return statement.operands


def _statements(block: Block) -> Iterator[tuple[Any, Block]]:
    for statement in block.statements:
        yield statement, block
        if isinstance(statement, Block):
            yield from _statements(statement)


def prune(graph: Graph, results: Sequence[Memory]) -> None:
    """Remove every statement on which the results don't depend."""
    # A variable or a memory needs all that writes to it, and a loop needs its ways out.
    needs, home = defaultdict(list), {}
    for statement, block in _statements(graph.root):
        home[id(statement)] = block
        if isinstance(statement, Assign | Store | Proceed):
            needs[id(block if isinstance(statement, Proceed) else statement[0])].append(statement)
    needed: set[int] = set()
    pending: list[Any] = list(results)
    while pending:
        if id(item := pending.pop()) in needed:
            continue
        needed.add(id(item))
        pending += needs.get(id(item), ())
        if id(item) in home:
            pending.append(home[id(item)])
        if isinstance(item, Node | Block | Assign | Store | Proceed):
            pending += operands(item)
        if isinstance(item, Node) and item.operation in ("read", "load"):
            pending.append(item.detail if item.operation == "read" else item.detail[0])
    for block in {graph.root, *home.values()}:
        block.statements = [statement for statement in block.statements if id(statement) in needed]
    graph.memories = [memory for memory in graph.memories if id(memory) in needed or memory.area == "own"]


def _place(graph: Graph) -> dict[Node, Block]:
    """The block of each node that is used: outside as many loops as can be, and then inside as many branches."""
    latest: dict[Node, Block] = {}

    def use(nodes: Sequence[Node], block: Block) -> None:
        for node in nodes:
            latest[node] = _common_ancestor(latest.get(node, block), block)

    fixed = {}
    for statement, block in _statements(graph.root):
        use(operands(statement), block)
        if isinstance(statement, Node):
            fixed[statement] = block
    for node in reversed(graph.nodes):  # each comes after its operands
        if node in latest and node not in fixed:
            best = block = latest[node]
            while block.depth > node.block.depth:
                assert block.parent is not None
                best, block = block.parent if block.repeats else best, block.parent
            latest[node] = best
            use(node.operands, best)
    return latest | fixed


def _common_ancestor(a: Any, b: Any) -> Block:
    while a is not b:
        a, b = (a.parent, b) if a.depth > b.depth else (a, b.parent)
    return a


def schedule(graph: Graph) -> None:
    """Make every node a statement of its block, just before its first use. That keeps few waiting in registers."""
    places, done = _place(graph), set()

    def visit(block: Block) -> None:
        statements, block.statements = block.statements, []
        for statement in statements:
            pending = [statement] if isinstance(statement, Node) else list(reversed(operands(statement)))
            while pending:
                if missing := [each for each in pending[-1].operands if each not in done]:
                    pending += reversed(missing)
                elif (node := pending.pop()) not in done:
                    done.add(node)
                    places[node].statements.append(node)
            if isinstance(statement, Block):
                visit(statement)  # which may add to this block, ahead of itself
            if not isinstance(statement, Node):
                block.statements.append(statement)

    visit(graph.root)


def longest_block(graph: Graph) -> int:
    """The most statements in any block."""
    return max((len(block.statements) for _, block in _statements(graph.root)), default=0)


def repeatable_loads(graph: Graph) -> set[Node]:
    """The loads of a scheduled graph whose entry does not change while they are in use.

    They can be made afresh at each use. Otherwise LLVM would load a whole matrix at once, only to copy it to the stack.
    """
    order = list(_statements(graph.root))
    place = {id(statement): i for i, (statement, _) in enumerate(order)}
    ends: dict[Block, int] = {}
    block: Any
    for i, (_, block) in reversed(list(enumerate(order))):
        while block is not None and block not in ends:
            ends[block], block = i, block.parent

    last_use: dict[Node, int] = {}
    stores: dict[tuple[Memory, Any], list[int]] = defaultdict(list)
    for i, (statement, block) in enumerate(order):
        if isinstance(statement, Store):
            stores[statement.memory, _entry(statement.place, statement.offset)].append(i)
            stores[statement.memory, "any"].append(i)
        for node in operands(statement):
            if node.operation == "load" and node.varying and node.dtype != bool and not node.operands[0].varying:
                until = i
                inner: Any = block
                while inner.depth > node.block.depth:  # a use in an inner loop lasts as long as that does
                    until, inner = ends[inner] + 1 if inner.repeats else until, inner.parent
                last_use[node] = max(last_use.get(node, 0), until)

    def unchanged(node: Node, until: int) -> bool:
        memory, entry = node.detail[0], _entry(node.operands[0], node.detail[1])
        threats = (stores[memory, key] for key in (["any"] if entry is None else [entry, None]))
        return all(bisect.bisect(each, place[id(node)]) == bisect.bisect_left(each, until) for each in threats)

    return {node for node, until in last_use.items() if unchanged(node, until)}


def _entry(index: Node, offset: int) -> int | None:
    return int(index.detail) + offset if index.known else None

"""Arrange the elements of an operation in vector registers, so that few must change lanes."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from gnep_jax._backends.llvm.assembly import Lanes, Number, width_for

Operands = tuple[Number, ...]  # of one element of the result
Pack = dict[int, Operands]  # those of one instruction, by lane

_MOVE = 0.25  # the cost of a shuffle, in operations: its result is often used again
_GOOD_ENOUGH = 1.2  # times the least conceivable cost: the search takes time too


def packs(elements: Sequence[Operands], lanes: int) -> list[Pack]:
    """The cheapest of a few ways to do all `elements`, `lanes` at most at a time."""
    if len(elements) < 2 or lanes == 1:
        return [{0: operands} for operands in elements]
    best: list[Pack] = []
    least, fewest = math.inf, math.ceil(len(elements) / lanes)
    for candidate in _candidates(elements, lanes):
        if len(candidate) < least and (cost := _cost(candidate)) < least:
            best, least = candidate, cost
        if least <= _GOOD_ENOUGH * fewest:
            break
    return best


def columns(pack: Pack) -> list[Lanes]:
    """What each operand's register must hold."""
    blank = (None,) * len(next(iter(pack.values())))
    return list(
        zip(*(pack.get(lane, blank) for lane in range(width_for(max(pack) + 1))), strict=True)
    )


def _candidates(elements: Sequence[Operands], lanes: int) -> Iterator[list[Pack]]:
    for leader in reversed(range(len(elements[0]))):
        if any(_is_in_vector(operands[leader]) for operands in elements):
            yield _following(elements, leader, lanes, strictly=False)
            if len(elements) > lanes:
                yield _following(elements, leader, lanes, strictly=True)
    yield _in_order(elements, lanes)
    if len(elements) <= lanes:
        yield _in_order(elements, 1)


def _in_order(elements: Sequence[Operands], lanes: int) -> list[Pack]:
    return [dict(enumerate(elements[k : k + lanes])) for k in range(0, len(elements), lanes)]


def _following(elements: Sequence[Operands], leader: int, lanes: int, strictly: bool) -> list[Pack]:
    """One operand stays in its lanes. If `strictly`, each other is broadcast or stays too."""
    groups: dict[object, Pack] = {}
    uses: dict[object, int] = {}
    rest = []
    for operands in elements:
        lead = operands[leader]
        if not _is_in_vector(lead):
            rest.append(operands)
            continue
        group: object = lead.register
        if strictly:
            group = group, *(n.register and n for n in operands if n is not lead)
        uses[group, lead] = turn = uses.get((group, lead), 0) + 1
        groups.setdefault((group, turn), {})[lead.lane] = operands
    alone = ({0: pack.popitem()[1]} if len(pack) == 1 else pack for pack in groups.values())
    return [*alone, *_in_order(rest, lanes)]


def _is_in_vector(number: Number) -> bool:
    return number.register is not None and number.register.width > 1


def _cost(candidate: list[Pack]) -> float:
    moves: dict[object, int] = {}
    for pack in candidate:
        for numbers in zip(*pack.values(), strict=True):
            sources = {number.register for number in numbers}
            if sources == {None}:
                continue
            if len(sources) > 1:
                moves[numbers] = len(sources)
            elif tuple(number.lane for number in numbers) != tuple(pack):
                moves[frozenset(numbers)] = 1
    return len(candidate) + _MOVE * sum(moves.values())

"""The result of `diagnose`. Players are numbered in order, with every member of a group counted."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gnep_jax._common import html
from gnep_jax._model.variable_layout import VariableLayout

_SHOWN = 3


class Witness(NamedTuple):
    """Why a quasinormality condition fails.

    Attributes:
        multipliers: by name. They balance the constraints' gradients with no help from the cost.
        points: flat points nearing the solution at which those constraints are violated, of shape
            `(sequences, 3, n)`: one sequence for all of them, or for the strong form one for each.
    """

    player: int
    multipliers: dict[str, float]
    points: np.ndarray


class Finding(NamedTuple):
    """`verdict` is "holds", "fails" (with a `witness`) or "undecided"."""

    verdict: str
    witness: Witness | None = None

    def __bool__(self) -> bool:
        return self.verdict == "holds"


class Certificate(NamedTuple):
    """Proposition 6.7 for one player with a violated constraint.

    If it `holds`, the constraints' gradients, weighted by `multipliers`, cancel against the domain
    up to the relative `residual`: no small move of this player lessens that weighted violation.
    """

    player: int
    holds: bool
    multipliers: dict[str, float]
    residual: float


@dataclass(frozen=True, eq=False)
class Run:
    """What a run suggests about its limit. A finite run is evidence, not proof.

    Attributes:
        records: the records of the history that lead to the answer, without other attempts.
        measures: by name, an array over those records.
        supports: whether the run looks like an AKKT, AGP, CAKKT, PAKKT or PCAKKT sequence.
        multipliers_bounded: for each player.
        penalties_bounded: for each player.
        theorem_6_1: the case, 1 or 2, whose hypothesis and conclusion the run shows, or None.
        theorem_7_1: the case of its proof, "a" for bounded penalties or "b", or None.
        theorem_7_2: whether the run shows both (GNEP-KL) and PCAKKT.
    """

    records: np.ndarray
    measures: dict[str, np.ndarray] = field(repr=False)
    supports: dict[str, bool]
    multipliers_bounded: np.ndarray
    penalties_bounded: np.ndarray
    theorem_6_1: int | None
    theorem_7_1: str | None
    theorem_7_2: bool


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """The constraints at a solution, and the run that led there.

    Attributes:
        feasible: whether every constraint and domain is met within `tol`.
        active: for each player, the names of its active or violated constraints and bounds.
        licq: for each player, whether their gradients in its own variables are independent.
        mfcq: for each player, whether one move eases all its active inequalities, and its
            equalities are independent (the paper's Definition 4.2). GNEP-MFCQ is `mfcq.all()`.
        quasinormality: a weaker condition under which multipliers exist (Definition 4.3). Its
            `verdict` is "holds", "fails" or "undecided", and a failure has a `witness`.
        strong_quasinormality: the same for the form that the paper's theorem needs (6.1).
        certificates: for each player with a violated constraint, evidence that no small move of its
            own reduces the violation. Each has `player`, `holds`, `multipliers` and `residual`.
        run: how the iterates approached the KKT conditions, or None if there is no history.

    >>> game = gnep.problems.load("A.11").game
    >>> print(gnep.diagnose(game, gnep.solve(game)).mfcq)
    [ True  True]
    """

    feasible: bool
    active: tuple[tuple[str, ...], ...]
    licq: np.ndarray
    mfcq: np.ndarray
    quasinormality: Finding
    strong_quasinormality: Finding
    certificates: tuple[Certificate, ...]
    run: Run | None
    _variable_layout: VariableLayout
    _bystander: tuple[int, str] | None

    def __repr__(self) -> str:
        active = [
            f"{self._variable_layout.name(k)}: {_few(constraints)}"
            for k, constraints in enumerate(self.active)
            if constraints
        ]
        lines = [
            f"Diagnosis at {'a feasible' if self.feasible else 'an infeasible'} point",
            f"active: {_few(active, '; ', '; and {} more players') or 'nothing'}",
            f"LICQ {self._for_all(self.licq, 'holds', 'fails')}",
            f"GNEP-MFCQ {self._for_all(self.mfcq, 'holds', 'fails')}",
        ]
        if self.feasible:
            lines.append(f"quasinormality {self._finding(self.quasinormality)}")
            lines.append(f"strong quasinormality {self._finding(self.strong_quasinormality)}")
        if self.feasible and self._bystander is not None:
            player, name = self._bystander
            lines.append(
                f"{self._variable_layout.name(player)} cannot move {name}, "
                "which alone makes these fail. "
                "That is common, and harmless since other players can."
            )
        for certificate in self.certificates[:_SHOWN]:
            who, names = (
                self._variable_layout.who(certificate.player),
                _few(list(certificate.multipliers)),
            )
            lines.append(
                f"Proposition 6.7: {who} cannot lessen the violation of {names} by a small move"
                if certificate.holds
                else f"Proposition 6.7: no certificate, since {who} can lessen its violation"
            )
        return "\n  ".join(lines + self._run_lines())

    def _repr_html_(self) -> str:
        def row(player: int) -> tuple[str, ...]:
            verdicts = ("holds" if holds[player] else "fails" for holds in (self.licq, self.mfcq))
            return self._variable_layout.name(player), _few(self.active[player]), *verdicts

        title, _, *findings = repr(self).split("\n  ")
        worst_first = np.lexsort((self.licq, self.mfcq)).tolist()
        header = ("player", "active", "LICQ", "MFCQ")
        table = html.table(header, map(row, worst_first), self._variable_layout.players)
        return html.card(title, table, *map(html.paragraph, findings))

    def _run_lines(self) -> list[str]:
        run = self.run
        if run is None:
            return ["For the sequential conditions and theorems, solve with history=True."]
        supported = [name for name, holds in run.supports.items() if holds]
        theorems = [f"6.1 case {run.theorem_6_1}"] * (run.theorem_6_1 is not None)
        theorems += [f"7.1 case ({run.theorem_7_1})"] * (run.theorem_7_1 is not None)
        theorems += ["7.2"] * run.theorem_7_2
        return [
            f"{len(run.records)} iterates support {', '.join(supported) or 'no condition'}",
            f"multipliers {self._for_all(run.multipliers_bounded, 'stay bounded', 'keep growing')}",
            f"penalties {self._for_all(run.penalties_bounded, 'stay bounded', 'keep growing')}",
            f"theorems that the run fits: {', '.join(theorems) or 'none'}",
        ]

    def _for_all(self, holds: np.ndarray, yes: str, no: str) -> str:
        others = [self._variable_layout.name(int(player)) for player in np.flatnonzero(~holds)]
        return f"{no} for {_few(others)}" if others else yes

    def _finding(self, finding: Finding) -> str:
        if finding.witness is None:
            return "holds" if finding else "is undecided"
        player, multipliers, _ = finding.witness
        return f"fails for {self._variable_layout.name(player)}, on {_few(list(multipliers))}"


def _few(
    items: list[str] | tuple[str, ...], separator: str = ", ", rest: str = " and {} more"
) -> str:
    more = len(items) - _SHOWN
    return separator.join(items[:_SHOWN]) + rest.format(more) * (more > 0)

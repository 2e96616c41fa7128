"""The command `python -m gnep_jax`."""

import json
import runpy
import subprocess
import sys
from unittest import mock

import pytest


def main(argv):
    """The command's exit code. It runs in this process, which has imported JAX already."""
    with mock.patch.object(sys, "argv", ["gnep-jax", *argv]), pytest.raises(SystemExit) as ended:
        runpy.run_module("gnep_jax", run_name="__main__")
    return ended.value.code


def test_the_module_lists_the_games():
    result = subprocess.run(
        [sys.executable, "-m", "gnep_jax", "list"], capture_output=True, text=True, check=True
    )
    assert len(result.stdout.splitlines()) == 27
    assert "A.10e   48  576" in result.stdout


def test_solve_prints_a_report_or_json(capsys):
    assert main(["solve", "a11", "--start", "3"]) == 0
    assert "x[0] = 0.75" in capsys.readouterr().out
    assert main(["solve", "A.11", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["version"] == 1
    assert result["x"] == pytest.approx([0.75, 0.25])


def test_solve_exits_with_1_if_it_does_not_converge(capsys):
    assert main(["solve", "A.11", "--max-steps", "1"]) == 1
    assert "step limit" in capsys.readouterr().out


def test_the_table_has_a_row_for_each_run(capsys):
    assert main(["table", "A.11", "A.12"]) == 0
    printed = capsys.readouterr()
    header, *rows, total = printed.out.splitlines()
    assert header.split()[4:10] == ["k", "steps", "R_f", "R_o", "R_c", "rho_max"]
    assert [row.split()[0] for row in rows] == ["A.11", "A.12"]
    assert total.startswith("Solved 2 of 2")
    assert printed.err == ""
    main(["table", "A.11", "--solver", "paper", "--json"])
    (run,) = json.loads(capsys.readouterr().out)["runs"]
    assert run["converged"]
    assert run["rho_max"] >= 10


def test_the_help_explains_each_column_of_numbers(capsys):
    main(["table", "A.11"])
    _, *columns, _ = capsys.readouterr().out.splitlines()[0].split()
    assert main(["table", "--help"]) == 0
    legend = capsys.readouterr().out.partition("columns:\n")[2]
    assert [line.split()[0] for line in legend.splitlines()] == columns


@pytest.mark.parametrize(
    ("argv", "words"),
    [
        (["solve", "A.99"], "no test game 'A.99'"),
        (["solve", "A.11", "--start", "1", "2", "3"], "2 values are needed"),
        (["table", "--tol", "-1"], "`tol` must be"),
    ],
)
def test_bad_arguments_get_a_message(argv, words, capsys):
    assert main(argv) == 2
    assert words in capsys.readouterr().err

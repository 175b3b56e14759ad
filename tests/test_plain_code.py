"""The two rules of plain code that a syntax tree can check."""

import ast

import pytest

from .support.helpers import ROOT

SOURCES = sorted((ROOT / "pmsim").rglob("*.py"))
SEQUENCES = (ast.List, ast.Tuple, ast.JoinedStr, ast.ListComp)
TRUTH_NAMES = ("is_", "has_", "was_", "may_")


def crowded_lines(tree):
    """Where a statement assigns several things that are no tuple by nature."""
    for node in ast.walk(tree):
        if isinstance(node, ast.NamedExpr):
            yield node.lineno
        if isinstance(node, ast.Assign) and (len(node.targets) > 1 or is_parallel(node)):
            yield node.lineno


def is_parallel(node):
    """A swap needs both of its sides at once."""
    (target,) = node.targets
    if not (isinstance(target, ast.Tuple | ast.List) and isinstance(node.value, ast.Tuple)):
        return False
    return sorted(map(ast.unparse, target.elts)) != sorted(map(ast.unparse, node.value.elts))


def products_with_truth(tree):
    """Where a value is multiplied by a truth value, which array code alone may do."""
    for node in ast.walk(tree):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
            for value, factor in ((node.left, node.right), (node.right, node.left)):
                if is_truth(factor) and (is_sequence(value) or not may_be_an_array(factor)):
                    yield node.lineno


def is_sequence(node):
    is_text = isinstance(node, ast.Constant) and isinstance(node.value, str)
    return is_text or isinstance(node, SEQUENCES)


def is_truth(node):
    if isinstance(node, ast.Name | ast.Attribute):
        return ast.unparse(node).rpartition(".")[2].lstrip("_").startswith(TRUTH_NAMES)
    return isinstance(node, ast.Compare) or not may_be_an_array(node)


def may_be_an_array(node):
    if isinstance(node, ast.Call):
        return ast.unparse(node.func) != "bool"
    if isinstance(node, ast.BoolOp):  # `or` may also give a default
        return isinstance(node.op, ast.Or) and not any(map(is_truth, node.values))
    return not (isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not))


@pytest.mark.parametrize("rule", [crowded_lines, products_with_truth])
def test_the_package_is_plain(rule):
    found = [
        f"{path.relative_to(ROOT)}:{line}"
        for path in SOURCES
        for line in rule(ast.parse(path.read_text()))
    ]
    assert not found


@pytest.mark.parametrize(
    ("rule", "breaking", "keeping"),
    [
        (crowded_lines, "a, b = 1, 2", "x, y, z = position"),
        (crowded_lines, "a = b = 0", "a, b = b, a"),
        (crowded_lines, "print(n := 3)", "n = 3"),
        (products_with_truth, "[word] * (n > 1)", "[word] * n"),
        (products_with_truth, "'s' * is_many", "values * (values > 0)"),
        (products_with_truth, "8 * bool(names)", "8 * len(names)"),
    ],
)
def test_each_rule_tells_right_from_wrong(rule, breaking, keeping):
    assert list(rule(ast.parse(breaking))) and not list(rule(ast.parse(keeping)))

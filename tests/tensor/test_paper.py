"""Algorithm 1 against a literal transcription, and the paper's theory."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.linalg import khatri_rao

from lrat_video import LratWarning, lrat, modals
from lrat_video.tensor import paper
from lrat_video.tensor.model import CpTerms
from lrat_video.tensor.model_selection import paper_penalty
from lrat_video.tensor.starts import random_start

# The step scale s of Algorithm 1, at its default.
S = 1.1


def cp_tensor(alpha, factors):
    """Return the paper's [alpha; X, Y, Z]."""
    return np.einsum("r,ir,jr,kr->ijk", alpha, *factors)


def psi(tensor, alpha, factors, penalty):
    """Return the paper's objective, Psi."""
    return 0.5 * ((tensor - cp_tensor(alpha, factors)) ** 2).sum() + penalty * np.abs(alpha).sum()


def factor_gradient(tensor, alpha, factors, mode):
    """Return the gradient (X U - A_(1)) U^T, and U = D (Z kr Y)^T formed in full. kr is Khatri-Rao."""
    first, second = (factors[other] for other in range(3) if other != mode)
    u = np.diag(alpha) @ khatri_rao(second, first).T
    unfolded = np.moveaxis(tensor, mode, 0).reshape(tensor.shape[mode], -1, order="F")
    return (factors[mode] @ u - unfolded) @ u.T, u


def alpha_gradient(tensor, alpha, factors):
    """Return the gradient (alpha Q - a) Q^T, and Q formed in full."""
    q = khatri_rao(khatri_rao(factors[0], factors[1]), factors[2]).T
    return (alpha @ q - tensor.ravel()) @ q.T, q


def literal_step(tensor, alpha, factors, penalty):
    """Do one pass of Algorithm 1. Return the new alpha and factors, and the four Lipschitz constants."""
    factors = list(factors)
    constants = []
    for mode in range(3):
        gradient, u = factor_gradient(tensor, alpha, factors, mode)
        constants.append(max(np.linalg.norm(u @ u.T), 1))
        moved = factors[mode] - gradient / (S * constants[-1])
        factors[mode] = moved / np.linalg.norm(moved, axis=0)
    gradient, q = alpha_gradient(tensor, alpha, factors)
    eta = max(np.linalg.norm(q @ q.T), 1)
    beta = alpha - gradient / (S * eta)
    return np.sign(beta) * np.maximum(np.abs(beta) - penalty / (S * eta), 0), factors, [*constants, eta]


def random_problem(seed, shape=(5, 6, 4), rank=7):
    """Return a tensor of normal noise, and a random start for it."""
    rng = np.random.default_rng(seed)
    return rng.standard_normal(shape), random_start(shape, rank, rng)


@pytest.mark.parametrize("penalty", [0.0, 0.3, 1.5])
def test_matches_the_literal_algorithm_step_for_step(penalty):
    tensor, start = random_problem(0)
    alpha = start.weights
    factors = start.factors
    for steps in range(1, 21):
        alpha, factors, _ = literal_step(tensor, alpha, factors, penalty)
        run = paper.solve(tensor, start, penalty, steps, tol=0)
        np.testing.assert_allclose(run.terms.weights, alpha, atol=1e-11)
        np.testing.assert_allclose(np.vstack(run.terms.factors), np.vstack(factors), atol=1e-11)
        assert run.objective[-1] == pytest.approx(psi(tensor, alpha, factors, penalty), rel=1e-12)
    public = lrat(
        tensor, penalty=penalty, solver="paper", max_iter=20, tol=0, init=(start.weights, start.factors)
    )
    np.testing.assert_allclose(public.to_tensor(), cp_tensor(alpha, factors), atol=1e-10)
    assert public.rank == np.count_nonzero(alpha)


@pytest.mark.parametrize("seed", range(3))
def test_each_block_descends_as_lemma_4_3_says(seed):
    tensor, terms = random_problem(seed)
    penalty = 0.4
    for _ in range(25):
        new = paper.solve(tensor, terms, penalty, max_iter=1).terms
        _, _, constants = literal_step(tensor, terms.weights, terms.factors, penalty)
        # The four blocks X, Y, Z and alpha are updated in turn.
        before = [*terms.factors, terms.weights]
        after = [*new.factors, new.weights]
        points = [after[:block] + before[block:] for block in range(5)]
        values = [psi(tensor, alpha, factors, penalty) for *factors, alpha in points]
        for (high, low), constant, a, b in zip(pairwise(values), constants, before, after, strict=True):
            assert high - low >= 0.5 * (S - 1) * constant * ((a - b) ** 2).sum() - 1e-12
        terms = new


@pytest.mark.parametrize(("solver", "tol"), [("paper", 1e-13), ("fast", 1e-14)])
def test_the_limit_meets_the_kkt_conditions(solver, tol):
    tensor, _ = random_problem(1)
    fit = lrat(tensor, 12, penalty=2.5, solver=solver, max_iter=100_000, tol=tol)
    assert fit.converged and 0 < fit.rank < 12
    gradient, _ = alpha_gradient(tensor, fit.weights, fit.factors)
    np.testing.assert_allclose(gradient, -2.5, atol=1e-4)
    for mode, factor in enumerate(fit.factors):
        gradient, _ = factor_gradient(tensor, fit.weights, fit.factors, mode)
        np.testing.assert_allclose(gradient, factor * (gradient * factor).sum(axis=0), atol=1e-4)
        np.testing.assert_allclose(np.linalg.norm(factor, axis=0), 1)


def test_zero_weights_meet_the_kkt_bound():
    tensor, start = random_problem(1, rank=12)
    terms = paper.solve(tensor, start, penalty=2.0, max_iter=100_000, tol=1e-13).terms
    gradient, _ = alpha_gradient(tensor, terms.weights, terms.factors)
    assert 0 < np.abs(gradient[terms.weights == 0]).max() <= 2.0


def test_auto_is_the_rule_of_section_5():
    tensor, _ = random_problem(2)
    plain = modals(tensor, 4, solver="paper", max_iter=200)
    b = khatri_rao(khatri_rao(*plain.factors[:2]), plain.factors[2])
    gamma = 1 - np.abs(b.T @ b - np.eye(4)).max()
    expected = 2 / gamma * np.sqrt(2 * np.var(tensor - plain.to_tensor()) * np.log(200 * 4))
    assert lrat(tensor, 4, penalty="auto", solver="paper", max_iter=200).penalty == pytest.approx(expected)


def test_parallel_terms_give_a_finite_penalty_and_a_warning():
    tensor, start = random_problem(3, rank=1)
    twins = CpTerms.pack(np.ones(2), [np.hstack([factor] * 2) for factor in start.factors])
    assert 0 < paper_penalty(tensor, twins, max_rank=2).penalty < np.inf
    with pytest.warns(LratWarning, match="gamma"):
        lrat(tensor, penalty="auto", solver="paper", init=(twins.weights, twins.factors))

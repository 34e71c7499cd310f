"""Three estimates of the loss rates under a static placement and random matching."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from cdn_core.model import chain
from cdn_core.model.chain import Counts
from cdn_core.model.erlang import busy_distribution
from cdn_core.workload.demand import Floats

_NODES = 63
_ALL_BUSY = 1e15
"""Stands for θ = ∞."""
_ONE = np.ones(1)


class System(NamedTuple):
    rates: Floats
    servers: int
    slots: int

    @property
    def usable_slots(self) -> int:
        return min(self.slots, len(self.rates))

    def theta(self, busy: float) -> float:
        """θ = ρ_eff/(1 − ρ_eff) · (d − 1)/d, where ρ_eff is the share of servers that are busy."""
        if busy >= self.servers:
            return _ALL_BUSY
        return busy / (self.servers - busy) * (self.usable_slots - 1) / self.usable_slots


@dataclass(frozen=True)
class Estimate:
    system: System
    replicas: Counts
    unavailable: Floats
    thetas: Floats
    weights: Floats
    """The model takes θ to be `thetas[j]` for this share of the time."""

    @property
    def loss_rates(self) -> Floats:
        return self.system.rates * self.unavailable

    @property
    def inefficiency(self) -> float:
        return float(self.loss_rates.sum() / self.system.rates.sum())

    @property
    def theta(self) -> float:
        return self.system.theta(float(self.system.rates.sum() - self.loss_rates.sum()))

    @property
    def mean_available(self) -> Floats:
        """In the chain, D − E[Z] = λ(1 − π(0)) + θ E[Z]."""
        rates, weights = self.system.rates, self.weights / (1 + self.thetas)
        lost = chain.unavailability(rates, self.replicas, self.thetas, weights)
        mean: Floats = np.maximum((self.replicas - rates) * weights.sum() + rates * lost, 0.0)
        return mean

    def distribution(self, rate: float, replicas: int) -> Floats:
        laws = np.array([chain.distribution(rate, replicas, theta) for theta in self.thetas])
        return self.weights @ laws


def mean_field(system: System, replicas: Counts) -> Estimate:
    def unavailable(theta: float) -> Floats:
        return chain.unavailability(system.rates, replicas, np.array([theta]), _ONE)

    return _at_fixed_point(system, replicas, unavailable)


def closed_form(system: System, replicas: Counts) -> Estimate:
    """π(0) ≈ (1 + 1/θ)^−D · D^a / ((1 + θ)^a Γ(1 + a)), with a = λ/θ.

    The paper's constant has a further factor e^(−0.577a), which its own Table I does not use.
    """

    def unavailable(theta: float) -> Floats:
        theta = max(theta, 1e-9)
        a = system.rates / theta
        logs = a * np.log(np.maximum(replicas, 1) / (1 + theta)) - gammaln(1 + a)
        formula = np.exp(np.minimum(logs - replicas * np.log1p(1 / theta), 0))
        # The formula falls again once D < λ, where D servers can serve no more than D requests.
        result: Floats = np.maximum(formula, 1 - replicas / np.maximum(system.rates, 1e-300))
        return result

    return _at_fixed_point(system, replicas, unavailable)


def averaged(system: System, replicas: Counts) -> Estimate:
    """The mean field, averaged over the swings of the busy count.

    That count is taken as Poisson, cut off at m, with the mean that the served requests imply.
    """

    def estimate(offered: float) -> tuple[Estimate, float]:
        busy, chances = busy_distribution(system.servers, offered)
        # Neighbouring counts share a node, but "all busy" keeps its own.
        nodes = (busy - busy[0]) * _NODES // len(busy)
        nodes[busy == system.servers] = _NODES
        weights = np.bincount(nodes, chances).astype(np.float64)
        used = weights > 0
        means = np.bincount(nodes, chances * busy)[used] / weights[used]
        if busy[-1] == system.servers:
            means[-1] = system.servers
        thetas = np.array([system.theta(mean) for mean in means])
        unavailable = chain.unavailability(system.rates, replicas, thetas, weights[used])
        return Estimate(system, replicas, unavailable, thetas, weights[used]), float(busy @ chances)

    return _solve(estimate, float(system.rates.sum()))


MODELS = {"averaged": averaged, "mean-field": mean_field, "closed-form": closed_form}


def _at_fixed_point(
    system: System, replicas: Counts, unavailable: Callable[[float], Floats]
) -> Estimate:
    def estimate(busy: float) -> tuple[Estimate, float]:
        theta = system.theta(busy)
        return Estimate(system, replicas, unavailable(theta), np.array([theta]), _ONE), busy

    return _solve(estimate, min(float(system.rates.sum()), system.servers))


def _solve(estimate: Callable[[float], tuple[Estimate, float]], most: float) -> Estimate:
    """Find where the mean busy count equals the rate of served requests, by Little's law."""
    from scipy.optimize import brentq  # Half a second that a restarting coordinator can save.

    known: dict[float, tuple[float, Estimate]] = {}

    def excess(parameter: float) -> float:
        if parameter not in known:
            guess, busy = estimate(parameter)
            known[parameter] = busy - float(guess.system.rates @ (1 - guess.unavailable)), guess
        return known[parameter][0]

    root = most
    if excess(most) > 0:
        # Serving less only makes losses rarer, so the root is no further down than the excess.
        least = max(most - excess(most), most * 1e-12)
        least = least if excess(least) < 0 else most * 1e-12
        root = brentq(excess, least, most, rtol=1e-8) if excess(least) < 0 else least
    excess(root)
    return known[root][1]

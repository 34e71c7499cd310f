"""Predicts the loss rates of a static placement under random matching, by three models.

`mean_field` solves each content's chain with the number of busy servers held at its mean.
`closed_form` replaces the chain with the paper's formula for many replicas. `averaged`, the
default, also allows for the swings of the number of busy servers, which cause most of the rare
losses.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from cdn_core.model import chain
from cdn_core.model.chain import Counts
from cdn_core.model.erlang import busy_law, busy_nodes, idle_among
from cdn_core.workload.demand import Floats

_ALL_BUSY = 1e15
"""The value that stands for θ = ∞, when every server is busy."""
_ONE = np.ones(1)


class System(NamedTuple):
    """The paper's CDN: each content's request rate, and equal servers with one stream each."""

    rates: Floats
    servers: int
    slots: int

    @property
    def usable_slots(self) -> int:
        return min(self.slots, len(self.rates))

    def theta(self, busy: float) -> float:
        """Return θ = b/(1 − b) · (d − 1)/d, where b is the share of servers that are busy."""
        if self.usable_slots == 1:
            return 0.0
        if busy >= self.servers:
            return _ALL_BUSY
        return busy / (self.servers - busy) * (self.usable_slots - 1) / self.usable_slots


@dataclass(frozen=True)
class Estimate:
    """A model's prediction for one placement."""

    system: System
    replicas: Counts
    unavailable: Floats
    """For each content, the chance that none of its holders is idle."""
    thetas: Floats
    weights: Floats
    """The share of the time for which the model takes θ to be each of `thetas`."""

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
        """E[Z] for each content, from the chain's balance D − E[Z] = λ(1 − π(0)) + θ E[Z]."""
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
    """Approximate π(0) by (1 + 1/θ)^−D · D^a / ((1 + θ)^a Γ(1 + a)), with a = λ/θ.

    The paper prints a further factor e^(−0.577a), which its own Table I does not use.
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


@dataclass(frozen=True)
class Averaged(Estimate):
    """An estimate that mixes two distributions of Z.

    The chain assumes that a content's holders are a small part of the pool, so that the busy count
    says little about them. If they were the whole pool, the busy count would fix Z exactly. So with
    weight D/m, Z is taken to be the number of idle servers among D random ones, and otherwise to
    follow the chain.
    """

    busy: Counts
    """The number of busy servers that gives each of `thetas`."""

    @property
    def mean_available(self) -> Floats:
        pooled = self.replicas / self.system.servers
        idle = self.system.servers - float(self.weights @ self.busy)
        return (1 - pooled) * super().mean_available + pooled**2 * idle

    def distribution(self, rate: float, replicas: int) -> Floats:
        servers, idle = self.system.servers, np.arange(replicas + 1)
        of_pool = self.weights @ idle_among(servers, self.busy[:, None], replicas, idle)
        pooled = replicas / servers
        return (1 - pooled) * super().distribution(rate, replicas) + pooled * of_pool


def averaged(system: System, replicas: Counts) -> Estimate:
    """Average the mean field over the distribution of the number of busy servers."""
    rates, servers, steady = system.rates, system.servers, mean_field(system, replicas)
    if system.usable_slots == 1:
        return steady  # Each content has servers of its own, and the chain is Erlang's.
    offered, pooled = float(rates.sum()), replicas / servers
    busy = busy_nodes(servers, min(max(offered * (1 - steady.inefficiency), 0), servers))
    thetas = np.array([system.theta(count) for count in busy])
    counts, kinds = np.unique(replicas, return_inverse=True)
    all_busy = idle_among(servers, busy, counts[:, None], 0)

    lost = chain.summed_unavailability(rates, replicas, thetas, rates * (1 - pooled))
    lost += np.bincount(kinds, rates * pooled) @ all_busy
    weights = busy_law(busy, offered, lost / offered)
    unavailable = (1 - pooled) * chain.unavailability(rates, replicas, thetas, weights)
    unavailable += pooled * (all_busy @ weights)[kinds]
    return Averaged(system, replicas, np.minimum(unavailable, 1), thetas, weights, busy)


MODELS = {"averaged": averaged, "mean-field": mean_field, "closed-form": closed_form}


def _at_fixed_point(
    system: System, replicas: Counts, unavailable: Callable[[float], Floats]
) -> Estimate:
    """Solve for the busy count that equals the rate of served requests, as Little's law demands."""
    # This import takes half a second, which a restarting coordinator should not have to wait.
    from scipy.optimize import brentq

    @functools.cache
    def estimate(busy: float) -> Estimate:
        theta = system.theta(busy)
        return Estimate(system, replicas, unavailable(theta), np.array([theta]), _ONE)

    def excess(busy: float) -> float:
        return busy - float(system.rates @ (1 - estimate(busy).unavailable))

    root = most = min(float(system.rates.sum()), system.servers)
    if excess(most) > 0:
        # Serving less only makes losses rarer, so the root is no further down than the excess.
        least = max(most - excess(most), most * 1e-12)
        least = least if excess(least) < 0 else most * 1e-12
        root = brentq(excess, least, most, rtol=1e-8) if excess(least) < 0 else least
    return estimate(root)

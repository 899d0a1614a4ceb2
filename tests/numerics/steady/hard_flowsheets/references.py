"""Steady states calculated without the toolkit, per unit of fresh feed.

Each plant is reduced to a closed form, an initial-value problem or one equation in one unknown,
whose whole physical range is scanned. A larger `effort` refines every grid and tolerance.
"""

from dataclasses import dataclass
from math import exp, log

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import expit

NODES, WEIGHTS = np.polynomial.legendre.leggauss(8)


def root(gap, low, high):
    return brentq(gap, low, high, xtol=1e-15, rtol=1e-15, maxiter=500)


def all_roots(gap, low, high, count):
    """Refine every change of sign on a grid of `count` points."""
    grid = np.linspace(low, high, count)
    above = np.array([gap(point) > 0 for point in grid])
    return [root(gap, grid[k], grid[k + 1]) for k in np.flatnonzero(above[1:] != above[:-1])]


@dataclass(frozen=True)
class Exothermic:
    """A first-order reaction A -> B, fed at `T0`, in a vessel whose wall is also at `T0`.

    `Da` is the Damköhler number at `T0`, `rise` the adiabatic temperature rise, and `cooling`
    the wall's UA over the feed's heat capacity flow. The depth of reaction is -log(x_A).
    """

    T0: float
    Da: float
    E_over_R: float
    rise: float
    cooling: float = 0.0

    def speed(self, T):
        return self.Da * np.exp(self.E_over_R * (1 / self.T0 - 1 / T))

    def tank_T(self, conversion):
        return self.T0 + self.rise * conversion / (1 + self.cooling)

    def tank(self, effort):
        """List x_A, T and the stability of each state. The unknown is log(x_B / x_A)."""

        def gap(u):
            return log(self.speed(self.tank_T(expit(u)))) - u

        ends = log(self.Da) - 1, log(self.speed(self.tank_T(1))) + 1
        found = [(expit(-u), self.tank_T(expit(u))) for u in all_roots(gap, *ends, 2000 * effort)]
        return [(x, T, self.tank_is_stable(x, T)) for x, T in found]

    def tank_is_stable(self, x, T):
        """Judge by the Jacobian's trace and determinant; give None close to a boundary."""
        speed = self.speed(T)
        heating = self.rise * speed * x * self.E_over_R / T**2
        limit = min((1 + speed) * (1 + self.cooling), 2 + speed + self.cooling)
        return None if abs(heating / limit - 1) < 1e-3 else bool(heating < limit)

    def tube(self, effort, x=1.0, T=None):
        """Give x_A and T at the outlet, by LSODA from the inlet's."""

        def slopes(_, state):
            depth, T = state
            speed = self.speed(T)
            return speed, self.rise * speed * exp(-depth) - self.cooling * (T - self.T0)

        tolerance = 1e-9 / effort**4
        start = -log(x), T or self.T0
        run = solve_ivp(slopes, (0, 1), start, "LSODA", rtol=tolerance, atol=tolerance)
        if not run.success:
            raise ArithmeticError(run.message)
        return exp(-run.y[0, -1]), run.y[1, -1]

    def length(self, first, last, preheat, effort):
        """Give the share of an adiabatic tube that leads from one depth to another."""
        edges = first + (last - first) * np.append(0, np.geomspace(1e-14, 1, 60 * effort))
        half = np.diff(edges)[:, None] / 2
        T = self.T0 + preheat - self.rise * np.expm1(-(edges[:-1, None] + half * (1 + NODES)))
        return float(np.sum(half * WEIGHTS / self.speed(T)))

    def tube_in_loop(self, effort, transfer_units=0.0, ratio=0.0):
        """List x_A and T after an adiabatic tube with a feed-effluent exchanger or a recycle.

        A balanced countercurrent exchanger preheats the feed by `transfer_units` times the rise
        along the tube. The unknown is the logarithm of the outlet's depth.
        """

        def preheat(depth):
            return -transfer_units * self.rise * np.expm1(-depth)

        def gap(u):
            depth = exp(u)
            entering = -np.log1p(np.expm1(-depth) * ratio / (1 + ratio))
            return self.length(entering, depth, preheat(depth), effort) * (1 + ratio) - 1

        fastest = self.speed(self.T0 + (1 + transfer_units) * self.rise)
        ends = log(self.Da / (1 + self.Da)) - 1, log(fastest) + 1
        depths = np.exp(all_roots(gap, *ends, 600 * effort))
        return [(exp(-d), self.T0 + preheat(d) - self.rise * np.expm1(-d)) for d in depths]


@dataclass(frozen=True)
class BinaryColumn:
    """A column with constant overflow and volatility, fed with liquid. Stage 1 is the reboiler."""

    stages: int
    feed_stage: int
    volatility: float
    reflux_ratio: float

    def mismatch(self, top, bottom):
        """Step from both products to the feed stage, and compare log(x_A / x_B) there.

        The products are flows of A and B. Only positive numbers are added, so traces are exact.
        """
        distillate = sum(top)
        reflux, boilup = self.reflux_ratio * distillate, (self.reflux_ratio + 1) * distillate
        below = bottom[0] / bottom[1]
        for _ in range(1, self.feed_stage):
            y = self.volatility * below
            below = (boilup * y / (1 + y) + bottom[0]) / (boilup / (1 + y) + bottom[1])
        above = top[0] / top[1] / self.volatility
        for _ in range(self.feed_stage, self.stages - 1):
            y = (reflux * above / (1 + above) + top[0]) / (reflux / (1 + above) + top[1])
            above = y / self.volatility
        return log(below) - log(above)

    def impurities(self, light, heavy, distillate):
        """Give x_A at the bottom and x_B at the top. The mismatch is monotone, so there is one."""
        excess = distillate - light
        lost_light, lost_heavy = max(-excess, 0), max(excess, 0)
        room = min(light - lost_light, heavy - lost_heavy)

        def products(u):
            wrong, right = room * float(expit(u)), room * float(expit(-u))
            top = light - lost_light - room + right, lost_heavy + wrong
            return top, (lost_light + wrong, heavy - lost_heavy - room + right)

        top, bottom = products(root(lambda u: self.mismatch(*products(u)), -400, 40))
        return bottom[0] / sum(bottom), top[1] / sum(top)

    def in_recycle(self, Da, distillate):
        """Give x_A in a first-order tank that gets the distillate back, and the impurities."""

        def impurities(z):
            return self.impurities((1 + distillate) * z, (1 + distillate) * (1 - z), distillate)

        z = root(lambda z: impurities(z)[0] + Da * z - 1, 1e-6, 1 - 1e-6)
        return z, *impurities(z)


def flash_phases(flows, ratios):
    """Give the flows of vapour and of liquid. The unknown is log(vapour / liquid)."""
    pairs = list(zip(flows.tolist(), ratios, strict=True))

    def gap(u):
        return sum(flow * (K - 1) / (1 + K * exp(u)) for flow, K in pairs)

    u = -80 if gap(-80) <= 0 else 80 if gap(80) >= 0 else root(gap, -80, 80)
    stripping = np.array(ratios) * exp(u)
    return flows * stripping / (1 + stripping), flows / (1 + stripping)


def tank_in_loop(feed, change, rate, circulating, effort):
    """List the flows out of an isothermal tank with one reaction, for each state of its loop.

    `rate` gives the extent from the mole fractions, and `circulating` the tank's outflows from
    what leaves the plant. The unknown is the logit of the extent's share of its largest value.
    """
    feed, change = np.array(feed, float), np.array(change, float)
    used = change < 0
    most = min(feed[used] / -change[used])
    spare = feed + change * most
    spare[used & (spare < 1e-14)] = 0

    def flows(u):
        leaving = np.where(used, spare - change * most * expit(-u), feed + change * most * expit(u))
        return circulating(leaving)

    def gap(u):
        flow = flows(u)
        return rate(flow / flow.sum()) - most * expit(u)

    return [flows(u) for u in all_roots(gap, -40, 120, 800 * effort)]

"""Seeded flowsheets with recycles, each with a check of its balances in plain arithmetic.

Each has a steady state, by Brouwer's theorem: rates vanish with their reactants, the reactions
form no cycle, and every loop has a purge or a fixed flow, so flows and temperatures stay bounded.
"""

import numpy as np

import rsr_pyomo as rsr

DENSITY, T0 = 20.0, 298.15


class RandomPlant:
    """Mixer, one or two reactors, then one or two separators that each send a stream back."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.names = list("ABCDE"[: random.integers(2, 6)])
        self.thermal, self.raoult = random.random(2) < (0.55, 0.4)
        self.fresh = self.log_uniform(0.1, 1000)
        self.T = random.uniform(320, 380)
        self.kinds, self.checks = [], []
        self.plant = rsr.Flowsheet(self.chemistry())
        self.assemble()

    def log_uniform(self, low, high):
        return float(np.exp(self.random.uniform(np.log(low), np.log(high))))

    def chemistry(self):
        random, names, count = self.random, self.names, len(self.names)
        self.cp = random.uniform(100, 300, count)
        self.boiling = self.T + np.sort(random.uniform(-50, 70, count))
        self.volatility = np.exp(np.sort(random.uniform(0, 3.5, count))[::-1])
        self.reactions, reactions = [], []
        for product in range(1, count):
            used = [int(random.integers(product))]
            if product == count - 1 and random.random() < 0.6:
                used.append(int(random.integers(product)))
            energy = random.uniform(3000, 11000) if self.thermal else 0.0
            k = self.log_uniform(0.03, 1) if reactions else 1.0
            k0 = k * np.exp(energy / self.T) / DENSITY ** (len(used) - 1)
            heat = -200 * random.uniform(-15, 90) / (count - 1)
            self.reactions.append((used, product, k0, energy, heat))
            reactions.append(
                rsr.Reaction(
                    f"{' + '.join(names[i] for i in used)} -> {names[product]}",
                    k=rsr.Arrhenius(k0, E_over_R=energy) if self.thermal else k0,
                    **({"heat": heat, "heat_at": None} if self.thermal else {}),
                )
            )
        properties = {"heat_capacity": list(self.cp)} if self.thermal else {}
        if self.raoult:
            properties["vapour_pressure"] = [
                rsr.Antoine(np.log(101.325) + 10.6, 10.6 * Tb, 0.0) for Tb in self.boiling
            ]
        else:
            properties["volatility"] = list(self.volatility)
        return rsr.Chemistry(names, density=DENSITY, reactions=reactions, **properties)

    def assemble(self):
        random, plant = self.random, self.plant
        shares = random.dirichlet(np.ones(len(self.names))) * (random.random(len(self.names)) < 0.4)
        shares[0] += 1
        flows = dict(zip(self.names, self.fresh * shares / shares.sum(), strict=True))
        plant.add("feed", rsr.Feed(flows, T=self.T if self.thermal else None))
        line, self.mixers, self.products = "feed.outlet", {}, []
        for number in range(random.integers(1, 3)):
            mixer = f"mixer{number}"
            plant.add(mixer, rsr.Mixer())
            plant.connect(line, mixer)
            self.mixers[mixer] = [line]
            line = self.reactor(f"reactor{number}", f"{mixer}.outlet")
        self.least = self.fresh / 2  # what the line carries at least, as two moles may become one
        self.recycles = int(random.integers(1, 3))
        for number in range(self.recycles):
            options = [self.flash, self.component_splitter, self.splitter]
            separator = random.choice(options + [self.column] * 2 * (self.least > 0))
            self.kinds.append(separator.__name__)
            line = separator(f"separator{number}", line)
        self.products.append(line)
        for mixer, inlets in self.mixers.items():
            self.conserves(inlets, [f"{mixer}.outlet"], heat=lambda s: 0.0)
        self.conserves(["feed.outlet"], self.products, formed=self.formed_in_all)

    def place(self, name, unit, inlet):
        self.plant.add(name, unit)
        self.plant.connect(inlet, name)

    def maybe_holdup(self):
        return self.fresh * self.log_uniform(0.01, 1) if self.random.random() < 0.6 else None

    def send_back(self, stream, *, purge=True):
        if purge:
            name, share = stream.replace(".", "_"), self.log_uniform(0.005, 0.5)
            self.place(name, rsr.Splitter({"purge": share}), stream)
            self.divides(stream, f"{name}.purge", f"{name}.rest", share)
            self.products.append(f"{name}.purge")
            stream = f"{name}.rest"
        mixer = "mixer0" if self.random.random() < 0.6 else list(self.mixers)[-1]
        self.plant.connect(stream, mixer)
        self.mixers[mixer].append(stream)

    def reactor(self, name, inlet):
        volume, options = self.log_uniform(0.1, 30) * self.fresh / DENSITY, {}
        UA, cold = 0.0, self.T - self.random.uniform(0, 30)
        if self.thermal and self.random.random() < 0.6:
            UA = 200 * self.fresh * self.log_uniform(0.2, 20)
            options["jacket"] = rsr.Jacket(UA, T_coolant=cold)
        self.place(name, rsr.CSTR(volume=volume, **options), inlet)
        outlet = f"{name}.outlet"

        def heat(s):
            released = -self.extents(s, name) @ [reaction[-1] for reaction in self.reactions]
            # The heats of reaction are constant, so the mixture's heat capacity changes at T.
            changed = self.formed(s, name) @ self.cp * (s[f"{outlet}.T"] - T0)
            return released + changed + UA * (cold - s[f"{outlet}.T"])

        self.conserves([inlet], [outlet], formed=lambda s: self.formed(s, name), heat=heat)
        return outlet

    def flash(self, name, inlet):
        options = {"vapour_fraction": self.random.uniform(0.1, 0.9), "holdup": self.maybe_holdup()}
        self.least *= 1 - options["vapour_fraction"]
        if self.raoult and self.random.random() < 0.5:
            T = self.random.uniform(self.boiling[0], self.boiling[-1])
            options, self.least = options | {"vapour_fraction": None, "T": T}, 0
        self.place(name, rsr.Flash(**options), inlet)
        self.conserves([inlet], [f"{name}.vapour", f"{name}.liquid"])

        def equilibrium(s):
            x, y = (self.vector(s, f"{name}.{port}.x") for port in ("liquid", "vapour"))
            share = s[f"{name}.vapour_fraction"]
            return y - self.vapour_over(s, name, x, boils=1e-9 < share < 1 - 1e-9)

        self.checks.append(equilibrium)
        self.send_back(f"{name}.vapour")
        return f"{name}.liquid"

    def component_splitter(self, name, inlet):
        recovery = self.random.choice([0, 0.02, 0.5, 0.9, 0.99, 1], len(self.names))
        recovery[0], self.least = self.random.choice([0.8, 0.99, 1]), 0
        recovery[-1] = min(recovery[-1], 0.5)
        self.place(name, rsr.ComponentSplitter(dict(zip(self.names, recovery, strict=True))), inlet)
        self.divides(inlet, f"{name}.top", f"{name}.bottom", recovery)
        self.send_back(f"{name}.top")
        return f"{name}.bottom"

    def splitter(self, name, inlet):
        share = 1 - self.log_uniform(0.02, 0.7)
        self.least *= 1 - share
        self.place(name, rsr.Splitter({"back": share}), inlet)
        self.divides(inlet, f"{name}.back", f"{name}.rest", share)
        self.send_back(f"{name}.back", purge=False)
        return f"{name}.rest"

    def column(self, name, inlet):
        """A first column gets all its distillate back; a later one takes only what is sure."""
        random, first = self.random, name.endswith("0")
        stages = int(random.integers(3, 16))
        top = (
            self.fresh * self.log_uniform(0.1, 5)
            if first
            else self.least * random.uniform(0.1, 0.9)
        )
        feed_stage, reflux = int(random.integers(2, stages)), top * self.log_uniform(0.5, 8)
        sizes = {"stages": stages, "feed_stage": feed_stage, "holdup": self.maybe_holdup()}
        self.place(name, rsr.Column(distillate=top, reflux=reflux, **sizes), inlet)
        self.conserves([inlet], [f"{name}.top", f"{name}.bottom"])

        def sections(s):
            """The balance round everything above each stage."""
            feed, gaps = self.vector(s, f"{inlet}.flow"), []
            for k in range(1, stages):
                x, above = (self.vector(s, f"{name}.stage{j}.x") for j in (k, k + 1))
                rising = (reflux + top) * self.vapour_over(s, f"{name}.stage{k}", x)
                fed = feed * (k < feed_stage)
                leaving = (reflux + fed.sum()) * above + self.vector(s, f"{name}.top.flow")
                gaps.append((rising + fed - leaving) / (reflux + top + feed.sum()))
            return np.concatenate(gaps)

        self.checks.append(sections)
        self.send_back(f"{name}.top", purge=not first and random.random() < 0.5)
        return f"{name}.bottom"

    def vector(self, s, prefix):
        return np.array([s[f"{prefix}[{i}]"] for i in self.names])

    def vapour_over(self, s, unit, x, *, boils=True):
        if not self.raoult:
            return self.volatility * x / (self.volatility @ x)
        y = x * np.exp(10.6 * (1 - self.boiling / s[f"{unit}.T"]))
        return y if boils else y / y.sum()

    def extents(self, s, reactor):
        flow, T = self.vector(s, f"{reactor}.outlet.flow"), s.get(f"{reactor}.outlet.T", self.T)
        c = DENSITY * flow / flow.sum()
        rates = [k0 * np.exp(-E / T) * c[used].prod() for used, _, k0, E, _ in self.reactions]
        return s[f"{reactor}.volume"] * np.array(rates)

    def formed(self, s, reactor):
        change = np.zeros(len(self.names))
        for (used, made, *_), extent in zip(self.reactions, self.extents(s, reactor), strict=True):
            np.subtract.at(change, used, extent)
            change[made] += extent
        return change

    def formed_in_all(self, s):
        return sum(self.formed(s, mixer.replace("mixer", "reactor")) for mixer in self.mixers)

    def conserves(self, inlets, outlets, *, formed=lambda s: 0.0, heat=None):
        def total(s, streams):
            return sum(self.vector(s, f"{name}.flow") for name in streams)

        def enthalpy(s, streams):
            return sum(self.vector(s, f"{n}.flow") @ self.cp * (s[f"{n}.T"] - T0) for n in streams)

        def material(s):
            size = max(total(s, inlets).sum(), self.fresh)
            return (total(s, inlets) + formed(s) - total(s, outlets)) / size

        def energy(s):
            size = total(s, inlets) @ self.cp * 100  # the heat that 100 K stands for
            return (enthalpy(s, inlets) + heat(s) - enthalpy(s, outlets)) / size

        self.checks += [material, energy] if heat and self.thermal else [material]

    def divides(self, inlet, first, second, share):
        self.conserves([inlet], [first, second])
        self.checks.append(
            lambda s: (
                (self.vector(s, f"{first}.flow") - share * self.vector(s, f"{inlet}.flow"))
                / max(s[f"{inlet}.total"], self.fresh)
            )
        )

    def largest_gap(self, state):
        """The worst balance, relative to the flow through it; NaN if any is."""
        return float(np.max([np.max(np.abs(check(state))) for check in self.checks]))

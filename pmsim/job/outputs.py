"""The products of a run: what they need, which of their files are due, and writing those."""

import logging
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..config.tables import Checkpoint
from ..diagnostics import Diagnostics
from ..mesh.sizes import Memory
from ..plan.memory import peak_memory, sizes_of
from ..plan.plan import Plan
from ..products import OutputTime, Product, every_product, products_of
from .directory import RunDirectory
from .resume_checks import Identity, as_stored, differences, parameters_of

Extras = Sequence[Callable[[Plan], Product]]
"""Makers of the products that a caller adds to those which the parameters ask for."""

log = logging.getLogger("pmsim")


class Files(NamedTuple):
    """The files of one product at one time."""

    product: Product
    steps_done: int
    names: list[str]  # the first appears last, so it stands for them all


@dataclass
class Outputs:
    plan: Plan
    extras: Extras = ()

    def __post_init__(self) -> None:
        self.products = products_of(self.plan) + [make(self.plan) for make in self.extras]
        self.diagnostics = Diagnostics()
        self._inputs: dict[Product, list[str]] = {}  # the files that each one reads, as digested
        for product in self.products:
            own = Diagnostics()
            product.check(own)
            self.diagnostics.add(own)
            self._inputs[product] = sorted(own.digests)

    @property
    def keys(self) -> set[str]:
        """The keys that a job reads beside the plan's."""
        keys = {key for product in self.products for key in product.switches + product.keys}
        return keys | {f"checkpoint.{key}" for key in Checkpoint.model_fields}

    def memory(self, ranks: int, threads: int = 1) -> Memory:
        """The peak of the whole run, on one rank."""
        sizes = sizes_of(self.plan.config, ranks, threads)
        following = sum((product.memory_in_steps(sizes) for product in self.products), Memory())
        needs = [force.memory(sizes) + following for force in self.plan.forces.values()]
        return peak_memory(
            self.plan.config, sizes, needs + [p.memory(sizes) for p in self.products]
        )

    def disk(self) -> list[tuple[str, int, int]]:
        """The name, the count and the bytes of each product's files; last, of the checkpoints."""
        config = self.plan.config
        state = 6 * sizes_of(config, 1).real * config.box.particles**3
        items = [(p.names("000")[0], len(p.labels()), p.disk()) for p in self.products]
        return [*items, ("checkpoints", config.checkpoint.keep + 1, state)]

    def changed_inputs(self, then: Identity) -> dict[str, str]:
        """The earlier digests of the products' input files whose contents are no longer those."""
        now = self.diagnostics.digests
        return {k: old for k, old in then["product_inputs"].items() if now.get(k, old) != old}

    def made_with(self, then: Identity, there: Collection[str]) -> dict[str, dict[str, Any]]:
        """The products' keys and inputs that were others then, for each file that is `there`."""
        old = parameters_of(then)
        new = as_stored(self.plan.config)
        shaping = {key for product in every_product(self.plan) for key in product.keys}
        changed = {key: old[key] for key in sorted(shaping) if old[key] != new[key]}
        changed |= self.changed_inputs(then)
        found = {name: changed | then["made_with"].get(name, {}) for name in there}
        return {name: values for name, values in found.items() if values}

    def files(
        self, made_with: dict[str, dict[str, Any]]
    ) -> tuple[list[Files], dict[str, list[str]]]:
        """This plan's files, and the files that stand in the place of some, with what differs."""
        planned = []
        outdated = {}
        new = as_stored(self.plan.config)
        for product in self.products:
            source = product.source(self.plan) if product.source else None
            for steps_done, label in product.labels().items():
                names = product.names(label)
                changes = self._changes(product, made_with.get(names[0], {}), new)
                if changes and not product.is_cumulative:
                    outdated[names[0]] = changes
                elif not (source and source.names(label)[0] in outdated):
                    planned.append(Files(product, steps_done, names))
        return planned, outdated

    def _changes(self, product: Product, old: dict[str, Any], new: dict[str, Any]) -> list[str]:
        changes = differences(new | old, new, product.keys)
        for name in self._inputs[product]:
            if name in old and old[name] != self.diagnostics.digests[name]:
                changes.append(f"the contents of {name} have changed")
        return changes


def write_due(due: list[Files], now: OutputTime, directory: RunDirectory) -> None:
    """Write those of the files whose time it is."""
    ready = [files for files in due if files.steps_done == now.steps_done]
    for product, _, names in ready:
        with now.state.team.timed("io"), directory.publishing(names) as paths:
            product.write(now, paths)
    now.state.make_room()
    if ready:
        outputs = now.plan.outputs
        names = [files.names[0] for files in ready]
        number = f" {outputs.index(now.steps_done)}" if now.steps_done in outputs else ""
        log.info(f"output{number} at z = {now.state.redshift:.6g}: {', '.join(names)}")


def written(outputs: Outputs) -> list[str]:
    """The line that lists a finished run's products, with * for the number of each output."""
    label = "000" if len(outputs.plan.outputs) == 1 else "*"
    names = [product.names(label)[0] for product in outputs.products if product.labels()]
    return [f"wrote: {', '.join(names)}"] if names else []

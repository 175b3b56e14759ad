"""Writes the products of each output time."""

import logging

from ..io.directory import RunDirectory
from ..products import Moment, products_of
from ..simulation import Simulation

log = logging.getLogger("pmsim")


def output_files(simulation: Simulation, number: int) -> list[str]:
    return [name for product in products_of(simulation.config) for name in product.names(number)]


def write_outputs(simulation: Simulation, directory: RunDirectory) -> None:
    """Write what is due after the steps done so far, unless an interrupted run already did."""
    plan, team = simulation.plan, simulation.team
    if simulation.steps_done not in plan.outputs:
        return
    number, written = plan.outputs.index(simulation.steps_done), []
    linear_power = None if plan.density else simulation.linear_power
    moment = Moment(simulation.config, number, simulation.state, linear_power)
    there = set(team.comm.on_root(lambda: directory.existing(output_files(simulation, number))))
    for product in products_of(simulation.config):
        if not there.issuperset(names := product.names(number)):
            with team.timed("io"), directory.publishing(names) as paths:
                product.write(moment, paths)
            written.append(names[0])
    if written:
        log.info(f"output {number} at z = {simulation.state.redshift:.6g}: {', '.join(written)}")

"""Deposit and gather across ranks.

Particles never change owner. Those that lie in another rank's slab of the mesh are exported to
that rank. While they travel, each rank works on its local particles.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from ..backend import Array, ParticleSet, Window
from .exports import KeptRounds, Terms, export_rounds, messages, terms_in
from .local_work import LocalWork
from .mesh import Depths, Mesh

UNSHIFTED = (0.0, 0.0, 0.0)


def ghosts_for(window: Window, reach: int = 0) -> int:
    """The ghost cells that a mesh needs for a window and a finite difference."""
    return window.width // 2 + reach


def depths_for(window: Window, reach: int = 0) -> Depths:
    """The ghost planes that are in use. An even window reaches further up than down."""
    return Depths(below=(window.width - 1) // 2 + reach, above=ghosts_for(window, reach))


def deposit(
    mesh: Mesh,
    particles: ParticleSet,
    window: Window,
    shift: Sequence[float] = UNSHIFTED,
    kept: KeptRounds | None = None,
) -> None:
    """Add each particle's weight, moved by `shift` cells. Fold the ghosts after the last."""
    deposit_each(mesh, particles, [(particles.weights, window)], shift, kept)


def deposit_each(
    mesh: Mesh,
    particles: ParticleSet,
    terms: Terms,
    shift: Sequence[float],
    kept: KeptRounds | None = None,
) -> None:
    """Deposit several weights of the same particles, for which the exports travel only once."""
    team = mesh.team
    particles = _in_cells(mesh, particles, terms[0][1], shift)

    def add(these: ParticleSet, terms: Terms) -> None:
        with team.timed("deposit"):
            for weights, window in terms:
                team.backend.deposit(replace(these, weights=weights), window, mesh.flat, mesh.slab)

    local = LocalWork(
        team, particles, lambda span: add(particles.part(span), terms_in(terms, span))
    )
    with team.timed("exchange"):
        for batch in (kept or export_rounds)(mesh, particles, terms, local):
            add(batch.imports, batch.terms)
    local.finish()


def count_particles(
    mesh: Mesh,
    particle_sets: Iterable[ParticleSet],
    window: Window,
    shift: Sequence[float],
    kept: KeptRounds | None = None,
) -> None:
    """Set the mesh to the number of particles in each cell, or to the sum of their weights.

    The exports of a single set may be `kept` for a gather at the same particles.
    """
    with mesh.team.timed("deposit"):
        mesh.clear()
    for particles in particle_sets:
        deposit(mesh, particles, window, shift, kept)
        del particles  # so that the next one can have its memory
    mesh.fold_ghosts(depths_for(window))


def gather(
    mesh: Mesh,
    particles: ParticleSet,
    window: Window,
    shift: Sequence[float],
    reach: int,
    factor: float,
    out: Sequence[Array],
    kept: KeptRounds | None = None,
) -> None:
    """Add factor · (the mesh at each particle) to `out`, on whichever rank that place lies.

    Fill the ghosts first. A `reach` above 0 reads the three finite differences instead.
    """

    def read(these: ParticleSet, _: Terms, results: Sequence[Array]) -> None:
        mesh.team.backend.gather(
            these, window, mesh=mesh.flat, slab=mesh.slab, reach=reach, factor=factor, out=results
        )

    _read_everywhere(
        mesh, particles, terms=[(None, window)], shift=shift, read=read, out=out, kept=kept
    )


def gather_gradient(
    mesh: Mesh,
    particles: ParticleSet,
    window: Window,
    shift: Sequence[float],
    factor: float,
    out: Sequence[Array],
) -> None:
    """Add factor·weight·∇(the mesh at each particle) to `out`, wherever that place lies."""
    gather_gradients(
        mesh, particles, terms=[(particles.weights, window)], shift=shift, factor=factor, out=out
    )


def gather_gradients(
    mesh: Mesh,
    particles: ParticleSet,
    terms: Terms,
    shift: Sequence[float],
    factor: float,
    out: Sequence[Array],
) -> None:
    """Add up several terms of `gather_gradient`, for which the exports travel only once."""

    def read(these: ParticleSet, terms: Terms, results: Sequence[Array]) -> None:
        for weights, window in terms:
            probes = replace(these, weights=weights)
            mesh.team.backend.gather_gradient(
                probes, window, mesh=mesh.flat, slab=mesh.slab, factor=factor, out=results
            )

    _read_everywhere(mesh, particles, terms, shift, read, out)


def _read_everywhere(
    mesh: Mesh,
    particles: ParticleSet,
    terms: Terms,
    shift: Sequence[float],
    read: Callable[[ParticleSet, Terms, Sequence[Array]], None],
    out: Sequence[Array],
    kept: KeptRounds | None = None,
) -> None:
    team = mesh.team
    backend = mesh.team.backend
    particles = _in_cells(mesh, particles, terms[0][1], shift)

    def read_own(span: slice) -> None:
        with team.timed("gather"):
            read(particles.part(span), terms_in(terms, span), [total[span] for total in out])

    local = LocalWork(team, particles, read_own)
    with team.timed("exchange"):
        for batch in (kept or export_rounds)(mesh, particles, terms, local):
            replies = backend.borrow((len(out), batch.imports.count), backend.real)
            replies.fill(0)
            with team.timed("gather"):
                read(batch.imports, batch.terms, replies)
            results = backend.borrow((len(out), len(batch.index)), backend.real)
            local.swap(messages(replies, batch.arrived), messages(results, batch.sent), batch.rows)
            for total, result in zip(out, results, strict=True):
                for _, part in batch.sent:
                    backend.add_at(total, batch.index[part], result[part])
    local.finish()


def _in_cells(
    mesh: Mesh, particles: ParticleSet, window: Window, shift: Sequence[float]
) -> ParticleSet:
    return particles.in_cells(mesh.size, [move + window.centring for move in shift])

"""Local descent in the unit cube, for a batch of points. A failed point has infinite loss."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

_LARGEST_RADIUS = 0.5
_SMALLEST_RADIUS = 1e-13


class Quadratic(NamedTuple):
    """The loss around each of a batch of points."""

    points: Float[np.ndarray, "batch unknown"]
    loss: Float[np.ndarray, " batch"]
    gradient: Float[np.ndarray, "batch unknown"]
    curvature: Float[np.ndarray, "batch ..."]  # a matrix, or the blocks that `Blocks` steps with

    @staticmethod
    def checked(
        points: np.ndarray, loss: np.ndarray, gradient: np.ndarray, curvature: np.ndarray
    ) -> "Quadratic":
        sound = np.isfinite(loss) & (np.abs(gradient) < 1e100).all(1)
        sound &= (np.abs(curvature) < 1e100).reshape(len(points), -1).all(1)
        return Quadratic(
            points,
            np.where(sound, loss, np.inf),
            np.where(sound[:, None], gradient, 0),
            np.where(sound, curvature.T, 0).T,
        )

    @staticmethod
    def joined(parts: Sequence["Quadratic"]) -> "Quadratic":
        return Quadratic(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, which: Any) -> "Quadratic":
        return Quadratic(*(np.array(field[which]) for field in self))

    def put(self, which: Any, other: "Quadratic") -> None:
        for field, new in zip(self, other, strict=True):
            field[which] = new

    def best(self, count: int, apart: float = 0.0) -> "Quadratic":
        """The `count` lowest, in order, less those within `apart` of a lower one."""
        kept: list[int] = []
        for i in np.argsort(self.loss, kind="stable"):
            distances = np.abs(self.points[kept] - self.points[i]).max(axis=1, initial=0)
            if len(kept) < count and np.isfinite(self.loss[i]) and (distances >= apart).all():
                kept.append(int(i))
        return self.take(kept)


Loss = Callable[[Float[np.ndarray, "batch unknown"]], Quadratic]


class Proposal(NamedTuple):
    step: Float[np.ndarray, "batch unknown"]
    promise: Float[np.ndarray, " batch"]  # the fall in the quadratic
    length: Float[np.ndarray, " batch"]


# (the loss here, the radii, the ridge, the coordinates held) -> a step for each point
Stepper = Callable[[Quadratic, np.ndarray, float, np.ndarray], Proposal]


def dense_step(here: Quadratic, radii: np.ndarray, ridge: float, held: np.ndarray) -> Proposal:
    step = bounded_step(here, radii, ridge, held)
    slope = here.gradient + 0.5 * (here.curvature @ step[..., None])[..., 0]
    return Proposal(step, np.maximum(-(slope * step).sum(1), 0), _lengths(step)[:, 0])


def adam(loss: Loss, start: Quadratic, steps: int, rate: float | np.ndarray) -> Quadratic:
    """The best that each point meets in `steps` of Adam, whose momentum carries it over ripples."""
    best, now = start.take(slice(None)), start
    state = None
    for step in range(steps):
        direction, state = _adam_direction(now.gradient / _lengths(now.gradient), state)
        moved = now.points - rate * (1 - step / steps) * np.asarray(direction)
        moved = np.where(np.isfinite(now.loss)[:, None], moved, (now.points + best.points) / 2)
        now = loss(np.clip(moved, 0, 1))
        better = now.loss < best.loss
        best.put(better, now.take(better))
    return best


@jax.jit
def _adam_direction(gradient: Array, state: Any) -> tuple[Any, Any]:
    import optax

    rule = optax.scale_by_adam(b1=0.6, b2=0.9)
    return rule.update(gradient, rule.init(gradient) if state is None else state)


def _lengths(vectors: np.ndarray) -> np.ndarray:
    return np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-300


def trust_region(
    loss: Loss,
    start: Quadratic,
    steps: int,
    tolerance: float,
    *,
    radius: float = 0.15,
    ridge: float = 0.0,
    held: Bool[np.ndarray, "batch unknown"] | None = None,
    stepper: Stepper = dense_step,
) -> tuple[Quadratic, Bool[np.ndarray, " batch"]]:
    """Gauss-Newton steps, until one promises less than `tolerance`; and which points got there.

    A `ridge` keeps still the directions that the loss hardly constrains.
    """
    now = start.take(slice(None))
    radii = np.full(len(now.loss), radius)
    held = np.zeros(now.points.shape, bool) if held is None else held
    moving = np.flatnonzero(np.isfinite(now.loss))
    for _ in range(steps):
        if not moving.size:
            break
        step, promise, length = stepper(now.take(moving), radii[moving], ridge, held[moving])
        # A step that a bound has spoilt promises a rise, and is tried again at a smaller radius.
        worthwhile = (np.abs(promise) > tolerance) & (radii[moving] > _SMALLEST_RADIUS)
        moving, step, promise, length = (x[worthwhile] for x in (moving, step, promise, length))
        if not moving.size:
            break
        trial = loss(np.clip(now.points[moving] + step, 0, 1))
        gain = (now.loss[moving] - trial.loss) / np.abs(promise)
        longer = np.clip(2.5 * length, radii[moving], _LARGEST_RADIUS)
        radii[moving] = np.select(
            [gain < 0, gain < 0.25, gain > 0.6], [length / 4, length / 2, longer], radii[moving]
        )
        now.put(moving[gain > 0], trial.take(gain > 0))
    settled = np.isfinite(now.loss)
    settled[moving] = False
    return now, settled


def bounded_step(here: Quadratic, radii: np.ndarray, ridge: float, held: np.ndarray) -> np.ndarray:
    """The step to the least of the quadratic within the radius and the cube.

    Coordinates that would leave the cube stop at its face, and the others are solved for again.
    """
    points, gradient = here.points, here.gradient
    stopped = held | ((points <= 0) & (gradient > 0)) | ((points >= 1) & (gradient < 0))
    step = np.zeros(points.shape)
    for _ in range(points.shape[1]):
        slope = gradient + (here.curvature @ step[..., None])[..., 0]
        loose = ~stopped
        curvature = here.curvature * loose[:, :, None] * loose[:, None, :]
        left = np.sqrt(np.maximum(radii**2 - (step**2).sum(1), (0.1 * radii) ** 2))
        further = loose * _ball_step(slope * loose, curvature, left, ridge)
        room = np.where(further > 0, 1 - points - step, -points - step)
        leaving = np.abs(further) > np.abs(room)
        shares = np.divide(room, further, out=np.ones(points.shape), where=leaving)
        share = shares.min(axis=1, keepdims=True)
        hit = leaving & (shares <= share)
        # A hair too far, so that clipping puts the point exactly on the face.
        step = step + share * further + 1e-15 * hit * np.sign(further)
        stopped = stopped | hit | ~leaving.any(axis=1, keepdims=True)
        if stopped.all():
            break
    return step


def _ball_step(
    gradient: np.ndarray, curvature: np.ndarray, radii: np.ndarray, ridge: float
) -> np.ndarray:
    """-(curvature + damping)^-1 gradient, with the least damping that respects the radius."""
    values, vectors = np.linalg.eigh(curvature)
    values = np.maximum(values, 1e-15 * np.abs(values[:, -1:])) + ridge + 1e-300
    along, radii = (gradient[:, None] @ vectors)[:, 0], radii[:, None]
    damping = np.maximum((np.abs(along) / radii - values).max(axis=1, keepdims=True), 0)
    for _ in range(6):  # Newton's method on 1/length, which rises to the answer from below
        step = along / (values + damping)
        length = _lengths(step)
        if (length < 1.01 * radii).all():
            break
        rate = ((step / length) ** 2 / (values + damping)).sum(1, keepdims=True) + 1e-300
        damping = damping + np.maximum(length / radii - 1, 0) / rate
    return -(vectors @ (along / (values + damping))[..., None])[..., 0]

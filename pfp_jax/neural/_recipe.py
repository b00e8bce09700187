"""The settings of the paper's neural method."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Literal, Self

import optax

from pfp_jax.core import _checks
from pfp_jax.sampling._collocation import check_alpha

_PAPER_FACTOR, _PAPER_EPOCHS = 0.9, 40
"""The paper's §6.2 cuts the rates of L₂ and L₃ by this factor after every so many epochs."""


def check_hidden(hidden: Any) -> tuple[int, ...]:
    if not isinstance(hidden, tuple | list) or not hidden:
        raise ValueError(
            f"`hidden` must list the layers' widths, as in (64, 64), but got {hidden!r}."
        )
    return tuple(_checks.count("hidden", width) for width in hidden)


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """Options for the paper's method. The defaults work; `Recipe.literal()` is the paper's text.

    The defaults take a minute and suit a broad density. `Recipe.long()` serves thin ones too.

    Attributes:
        hidden: the widths of the sigmoid layers. The paper's 4-D network has 256 for each 128.
        points: the size of each of the three point sets.
        alpha: the share of training and reference points that lie on paths.
        batch: the points of each set in one step.
        epochs: passes through the sets, with all three losses.
        warm_up: passes before those, on the reference data alone.
        rates: Adam's learning rates for the residual, reference and periodicity losses.
        decay: "cosine" lowers all three to zero. "paper" multiplies the last two by 0.9 every
            40 epochs.
        gain: a factor on the hidden layers' Glorot weights.
        scaled: whether the input is scaled to the box, the output to the data, and each sigmoid
            centred on zero, with the first layer spread over the box.
        zoom: if `scaled`, how much the inputs are magnified about the middle of the box.
        height: if `scaled`, the unit of the output, as a share of the largest reference value.
        fineness: for reference data that `train` makes itself, a factor on the number of boxes
            along each axis. The paths take its square times 10⁹ steps.
        derivatives: "hessian" for `jax.hessian`; "forward" gives the same numbers sooner.

    Examples:
        Pass it to `train` as `method`.

        >>> recipe = pfp.Recipe.literal(epochs=100)
        >>> recipe.rates, recipe.epochs
        ((0.001, 0.002, 0.002), 100)
    """

    hidden: tuple[int, ...] = (64, 128, 128, 128, 64, 16)
    points: int = 10_000
    alpha: float = 0.7
    batch: int = 128
    epochs: int = 60
    warm_up: int = 30
    rates: tuple[float, float, float] = (3e-3, 4e-3, 2e-4)
    decay: Literal["cosine", "paper"] = "cosine"
    gain: float = 4.0
    scaled: bool = True
    derivatives: Literal["hessian", "forward"] = "hessian"
    zoom: float = 1.0
    height: float = 1.0
    fineness: float = 1.0

    def __post_init__(self) -> None:
        if not isinstance(self.rates, tuple | list) or len(self.rates) != 3:
            raise ValueError(f"`rates` must hold three learning rates, but got {self.rates!r}.")
        checked = {
            "hidden": check_hidden(self.hidden),
            "alpha": check_alpha(self.alpha),
            "rates": tuple(_checks.positive("rates", rate, or_zero=True) for rate in self.rates),
            "warm_up": _checks.count("warm_up", self.warm_up, 0),
            "gain": _checks.positive("gain", self.gain),
            "points": _checks.count("points", self.points),
            "batch": _checks.count("batch", self.batch),
            "epochs": _checks.count("epochs", self.epochs),
        }
        for name in ("zoom", "height", "fineness"):
            checked[name] = _checks.positive(name, getattr(self, name))
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        _checks.choice("decay", self.decay, ("cosine", "paper"))
        _checks.choice("derivatives", self.derivatives, ("hessian", "forward"))

    @classmethod
    def literal(cls, **changes: Any) -> Self:
        """The paper's rates and schedule, with plain Glorot weights. It fails to learn.

        `changes` replace any of its attributes.
        """
        paper = cls(
            epochs=200, warm_up=0, rates=(1e-3, 2e-3, 2e-3), decay="paper", gain=1.0, scaled=False
        )
        return dataclasses.replace(paper, **changes)

    @classmethod
    def long(cls, **changes: Any) -> Self:
        """For thin ridges, in some minutes.

        Adam's steps do not depend on a loss's size, so the rates are the losses' weights. L₁ and
        L₃ are both content with u = 0, and at the default rates they flatten a thin ridge. Here
        many reference values shape the network, and those two losses only smooth it.

        `changes` replace any of its attributes.
        """
        tuned = cls(
            hidden=(64, 64, 64, 64),
            points=2**17,
            batch=512,
            epochs=60,
            warm_up=120,
            rates=(5e-5, 8e-3, 2e-6),
            gain=2.0,
            derivatives="forward",
            zoom=1.5,
            height=0.15,
            fineness=2.0,
        )
        return dataclasses.replace(tuned, **changes)

    @property
    def _batches(self) -> int:
        return max(self.points // self.batch, 1)

    def _schedules(self) -> list[optax.Schedule]:
        """Each counts its own optimiser's steps, of which the reference's include the warm-up."""
        residual, reference, periodicity = self.rates
        return [
            self._schedule(residual, paper_factor=1.0, wait=0),
            self._schedule(reference, _PAPER_FACTOR, wait=self.warm_up * self._batches),
            self._schedule(periodicity, _PAPER_FACTOR, wait=0),
        ]

    def _schedule(self, rate: float, paper_factor: float, wait: int) -> optax.Schedule:
        """A constant rate for `wait` steps, and then its decay."""
        if self.decay == "cosine":
            decay = optax.cosine_decay_schedule(rate, self.epochs * self._batches)
        else:
            interval = _PAPER_EPOCHS * self._batches
            decay = optax.exponential_decay(rate, interval, paper_factor, staircase=True)
        return optax.join_schedules([optax.constant_schedule(rate), decay], [wait])

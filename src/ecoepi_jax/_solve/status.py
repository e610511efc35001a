"""How a run ended."""

import enum


class Status(enum.IntEnum):
    """How a run ended. Outputs after a failure, which is any code above `NEGATIVE`, are NaN."""

    OK = 0
    NEGATIVE = 1  # the values are right, and the equations took a population below zero
    STEP_LIMIT = 2  # `max_steps` did not reach the end; often stiffness
    BLOW_UP = 3  # the step shrank to nothing, as it does at a singularity
    NOT_FINITE = 4  # the equations returned NaN or infinity
    RING_FULL = 5  # one delay spans more steps than `ring_size`
    BAD_INPUT = (
        6  # a negative delay or population, unordered times, or too short a history or input
    )
    UNDERFLOW = 7  # in equations that cannot be read, a population grew back from below 1e-150
    PILE_UP = 8  # events or switches follow one another without end
    STEP_TOO_LONG = 9  # in a noisy run, `dt` is too long for the rates, the noise or the events

"""Every extra start and rescue of the solver, in one table.

The plain algorithm is a pooled least-squares fit, then one run for each stage of the model. A
remedy is anything that is done beyond that because a fit is hard going. The code asks for one by
name, with ``task.use(Remedy.NAME)``, at the moment when it would act. So a fit knows which it used,
and any one can be switched off with `Controls.without`.

``benchmarks/remedies.py`` measures what each one wins. A new remedy needs a row here, and a case in
``tests/solvers/test_remedies.py`` that fails without it.
"""

from enum import StrEnum, auto


class Remedy(StrEnum):
    """A remedy. Its value is the label that ``solver_report()`` shows."""

    # ---- The pooled fit
    #: It was slow or explains little: fit again from random rescalings of `init`.
    RESCALED_INIT = auto()
    #: Errors grow with the curve: fit again, with weights that let small responses count.
    WEIGHTED_POOLED = auto()
    #: Errors have a t, so some rows may be wild: fit with weights that resist them.
    RESISTANT_POOLED = auto()

    # ---- The normal fit
    #: The model is undefined at the pooled fit: start from `init` instead.
    INIT_IF_UNDEFINED = auto()
    #: The errors have a θ or several lags: start also from the fits of related error models.
    RELATED_ERRORS = auto()
    #: The first run was hard going: start from the pooled fit, with the subjects first fitted
    #: nearly on their own.
    LOOSE_SUBJECTS = auto()
    #: The first run was hard going: start from `init`, with the subjects first fitted nearly on
    #: their own, and again with them fitted under the usual D.
    SUBJECTS_AT_INIT = auto()
    #: The curve's starting rule offers other starts, as where absorption and distribution can swap.
    OTHER_SELF_STARTS = auto()
    #: Hold a coefficient part way towards those starts, to see whether a level valley leads there.
    HELD_PROBES = auto()

    # ---- Any linearised run
    #: Some subjects have several fixed points: restart with them at their other ones.
    OTHER_MODES = auto()
    #: No run of a stage has converged: repeat with damped steps.
    DAMPED_RESTART = auto()
    #: The run leaves its fixed point as the tolerance tightens: go back, and use damped steps.
    DAMPED_POLISH = auto()
    #: Still no run has converged: give the next stage the iterate that came closest, not the last.
    REWIND = auto()
    #: BFGS stalls short of the maximum: restart it from the true Hessian.
    HESSIAN_RESTART = auto()
    #: BFGS rests on a saddle, as it can at a boundary: step along the upward curvature.
    SADDLE_ESCAPE = auto()

    # ---- The stages of tails and skewness
    #: A continuous-time correlation has vanished, and its gradient with it: bring it back.
    REVIVE_CORRELATION = auto()
    #: There are several starts: maximise each on one linearisation, and follow only the best.
    SCREENING = auto()
    #: A stage ends below a distribution that it contains: start from that fit.
    CONTAINED_FIT = auto()
    #: A mixture has become normal, and so flat in ν: give the skew-normal fit fresh tails.
    FRESH_TAILS = auto()
    #: Heavy tails gained little: fit the skew-normal too, which may be the better start.
    SKEW_NORMAL_FIRST = auto()

    # ---- The whole linearised fit
    #: The curve has a kink in a parameter: hold that at values across the data.
    BREAK_POINT_SCAN = auto()
    #: It has not converged, and the likelihood is "auto": maximise the exact one.
    SWITCH_TO_EXACT = auto()

    # ---- The exact fit
    #: The first climb led to no maximum: climb from the pooled fit too.
    EXACT_FROM_POOLED = auto()
    #: With censored rows, the linearised fit is too rough to rule heavy tails out: try them again.
    RETRY_TAILS = auto()
    #: New nodes deny the gain that the old ones promised: go back, and shrink the trust region.
    STEP_BACK = auto()
    #: A subject needs very many nodes: choose its proposal again, from larger trials.
    NEW_PROPOSAL = auto()

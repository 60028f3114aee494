"""The figures and the words by which a fit of named constants is reported."""

import numpy as np

from kpde.fitting.estimate import Fit
from kpde.fitting.lags import unknown_past
from kpde.fitting.noise import NoiseModel
from kpde.fitting.population import pooled
from kpde.model.fitted import Likelihood
from kpde.problem.structure import DATA, has_data_condition


def log_likelihood(fit: Fit) -> float:
    """Of independent normal errors, with each unknown noise at its likeliest. A filter's are its innovations.

    Pooled effects η with the prior N(0, τ²) are integrated out by Laplace's method, which adds
    −½ Σ (η/τ)² − ½ log det(I + τ JᵀJ τ) for the weighted Jacobian J in η.
    """
    noise, law = fit.noise, fit.structure.law
    standardised = {name: _standardised(fit, name) for name in noise.observations.fields}
    counts = {name: len(errors) for name, (errors, _) in standardised.items()}
    if fit.is_filtered:
        squares = dict(fit.misfit.squares)
        total = -fit.neg_log_evidence + (sum(squares.values()) - fit.count * np.log(2 * np.pi)) / 2
    else:
        squares = {name: float(errors @ errors) for name, (errors, _) in standardised.items()}
        total = -sum(np.log(np.sqrt(2 * np.pi) * deviations).sum() for _, deviations in standardised.values())
    places = [k for span in pooled(law).values() for k in range(span.start, span.stop)]
    if not places:
        return float(total + sum(_at_best_scale(squares[n], counts[n], noise.is_known(n)) for n in counts))
    assert fit.minimum.linear
    jacobian = fit.minimum.linear.rows(0.0)[:, places] * law.prior[places]
    total -= np.linalg.slogdet(np.eye(len(places)) + jacobian.T @ jacobian)[1] / 2
    # That determinant stays the same only if the noises and the spreads are all scaled together.
    penalised = sum(squares.values()) + np.sum((law.theta / law.prior)[places] ** 2)
    return float(total + _at_best_scale(penalised, sum(counts.values()), any(map(noise.is_known, counts))))


def _used(fit: Fit) -> np.ndarray:
    """Which readings the likelihood is of. It is conditional on those that show an unknown past."""
    observations, used = fit.noise.observations, fit.objective.weights > 0
    if past := unknown_past(fit.structure.problem, fit.structure.law):
        starts = np.array([domain.lower[0] for domain in observations.domains])
        used &= observations.times >= starts[observations.runs] + past
    return used


def _standardised(fit: Fit, name: str) -> tuple[np.ndarray, np.ndarray]:
    """A field's errors in units of the objective's noise, and each reading's standard deviation."""
    noise, weights, predicted = fit.weighted_by, fit.objective.weights, fit.misfit.predicted
    if name in noise.stated:
        readings, level = noise.stated[name].within(_used(fit)), noise.stated_level(name)
        return readings.errors(predicted) / level, level * readings.scales(predicted)
    rows = noise.observations.fields[name]
    used = rows.start + np.flatnonzero(_used(fit)[rows])
    return (noise.observations.values - predicted)[used] * weights[used], 1 / weights[used]


def _at_best_scale(squares: float, count: int, known: bool) -> float:
    """−(squares / v + count log v) / 2 at its greatest, or at v = 1 if the scale is known."""
    if known or not count:
        return -squares / 2
    return -count * (1 + np.log(squares / count + 1e-300)) / 2


def likelihood_of(fit: Fit) -> Likelihood:
    """The parameters are the law's, the fitted starts, the populations' spreads and the sizes of
    the noise."""
    noise, law = fit.noise, fit.structure.law
    of_the_law = fit.parameters - fit.effects + len(pooled(law))
    problem, starts = fit.structure.problem, fit.count - sum(fit.misfit.freedom.values())
    if problem.is_initial_value:
        starts = min(starts, len(problem.conditions) * len(noise.observations.pairs))
    sizes = sum(readings.parameters for readings in noise.stated.values())
    sizes += sum(
        1 + bool(f.relative) for n, f in noise.fields.items() if not (n in noise.stated or noise.is_known(n))
    )
    readings = noise.readings_in(_used(fit))
    return Likelihood(log_likelihood(fit), round(of_the_law + starts + sizes), readings, _method(fit))


def _method(fit: Fit) -> str:
    noise, problem, law = fit.noise, fit.structure.problem, fit.structure.law
    sentences = [_of_the_filter(fit)] if fit.is_filtered else _of_the_weights(noise)
    if outliers := int(noise.outliers.sum()):
        sentences.append(
            f"{outliers} reading{'s were' if outliers > 1 else ' was'} left out, as a sensor's fault or as "
            "an isolated residual that normal noise gives in under one data set in a thousand."
        )
    if (share := noise.effective_share()) < 0.99:
        sentences.append(
            f"Neighbouring residuals have a correlation of {noise.correlation:.2g}, so the standard errors "
            f"were multiplied by {share**-0.5:.2g}, as for a first-order autoregression."
        )
    if has_data_condition(problem) and problem.start_axis is not None:
        vague = ", as the means of vague priors" if fit.is_filtered else ""
        sentences.append(f"Each run's initial values were fitted too{vague}.")
    if unknown_past(problem, law):
        sentences.append("The likelihood is conditional on each run's readings up to the longest lag.")
    for name in pooled(law):
        kind = "log-normal" if law.effects[name][0].logarithmic else "normal"
        sentences.append(f"{name} is a {kind} random effect, fitted under Laplace's approximation.")
    return " ".join(sentences)


def _of_the_weights(noise: NoiseModel) -> list[str]:
    sentences = [f"The readings of {name} were fitted {_weighting(noise, name)}." for name in noise.fields]
    shares = {
        name: round(field_noise.constant / noise.spreads[name], 12)
        for name, field_noise in noise.fields.items()
        if name not in noise.stated
    }
    if alike := [name for name, share in shares.items() if list(shares.values()).count(share) > 1]:
        sentences.append(
            f"The deviations of {', '.join(alike)} were taken as one share of each field's spread."
        )
    return sentences


def _of_the_filter(fit: Fit) -> str:
    problem, law = fit.structure.problem, fit.structure.law
    driven = ", ".join(dict.fromkeys([*law.disturbed, *(problem.process_noise or {})]))
    fitted = "the sizes of the noise" if law.variances else "the stated noise"
    chosen = "" if problem.process_noise else ", which kpde chose by the BIC"
    return (
        f"The law was fitted with {fitted}, by maximum likelihood from the innovations of a "
        f"continuous-discrete extended Kalman filter. White noise drives {driven}, in Ito's sense{chosen}."
    )


def _weighting(noise: NoiseModel, name: str) -> str:
    fitted, kind = noise.fields[name], noise.observations.problem.noise.get(name)
    if kind == DATA:
        return "by least squares, weighted by their own error bars"
    if isinstance(kind, float):
        return f"by least squares, with the stated standard deviation {kind:g}"
    if kind == "log":
        return f"by least squares on their logarithms, with an estimated deviation of {fitted.relative:.3g}"
    if kind == "proportional":
        return f"by maximum likelihood, with a deviation of {fitted.relative:.3g} times the fitted value"
    if kind == "poisson":
        return "by maximum likelihood, as Poisson counts"
    if kind == "negative_binomial":
        variance = f"{name} + {fitted.relative**2:.3g}*{name}^2"
        return f"by maximum likelihood, as negative binomial counts of the variance {variance}"
    if kind == "combined":
        variance = f"{fitted.constant:.3g}^2 + ({fitted.relative:.3g}*{name})^2"
        return f"by maximum likelihood, with the variance {variance}"
    if name in noise.by_run:
        return "by least squares, with a deviation in proportion to each run's size, which kpde chose"
    if fitted.relative:
        return (
            f"by reweighted least squares, with the variance {fitted.constant:.3g}^2 + "
            f"({fitted.relative:.3g}*{name})^2 at the fitted value, which kpde chose by its likelihood"
        )
    return f"by least squares, with a constant standard deviation estimated as {fitted.constant:.3g}"

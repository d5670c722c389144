//! Independent coordinates, in closed form.

use super::method::{Case, Extra, Law, Method, Offer};
use crate::estimate::{Estimate, Family, Job, Marginal, Slopes};
use crate::failure::{Failure, Outcome};
use crate::interval::Interval;
use crate::numeric::lanes::{Lanes, LANES};
use crate::numeric::normal::LOG_ROOT_2PI;
use crate::numeric::quadrature::gauss_legendre;
use crate::numeric::sum::Sum;
use crate::structure::recursion::{Ranked, Recursion};
use crate::vectorised;

/// The density is integrated until its log has fallen by this.
const DROP: f64 = 42.0;

pub struct Independent;

fn recursion<'a>(law: Law<'a>) -> Outcome<&'a Recursion<1>> {
    match &law.exact()?.recursion {
        Ranked::One(recursion) if recursion.parents.is_all_roots() => Ok(recursion),
        Ranked::One(_) | Ranked::Two(_) => Err(Failure::Unsupported("the coordinates are dependent")),
    }
}

impl Method for Independent {
    fn path(&self) -> &'static str {
        "independent"
    }

    fn family(&self) -> Family {
        Family::Sweep
    }

    fn reason(&self) -> &'static str {
        "The coordinates are independent, so each has a closed form."
    }

    fn offer(&self, case: &Case) -> Outcome<Offer> {
        case.check_box(&[Extra::Pairs])?;
        recursion(case.law)?;
        case.wanted.check_marginal()?;
        Ok(Offer::on_recursion(2e-7 * case.law.size() as f64))
    }

    fn solve(&self, law: Law, intervals: &[Interval], job: &Job) -> Outcome<Estimate> {
        let (mut estimate, mut total) = (Estimate::default(), Sum::default());
        for (step, interval) in recursion(law)?.steps.iter().zip(intervals) {
            job.watch.check()?;
            let (sd, standard) = (step.sd, interval.times(step.sd.recip()));
            let log_mass = match interval.is_observed() {
                true => -0.5 * standard.lower * standard.lower - sd.ln() - LOG_ROOT_2PI,
                false => standard.truncated().log_mass(),
            };
            total.add(log_mass);
            estimate.error += 8.0
                * f64::EPSILON
                * (1.0 + log_mass.abs() + sd.ln().abs() * f64::from(interval.is_observed()));
            if job.wanted.moments || job.wanted.gradient {
                let (marginal, slopes) = describe(standard);
                estimate.marginals.push(marginal.times(sd));
                estimate.slopes.push(Slopes { lower: slopes.lower / sd, upper: slopes.upper / sd });
            }
        }
        estimate.log_probability = total.value();
        if !estimate.log_probability.is_finite() {
            estimate.error = f64::INFINITY;
        }
        Ok(estimate)
    }
}

/// The standard normal on an interval. In a tail or on a short interval the closed forms cancel, so there the density
/// is integrated from the near bound.
fn describe(interval: Interval) -> (Marginal, Slopes) {
    let Interval { lower, upper, width } = interval;
    if interval.is_observed() {
        return (Marginal { mean: lower, ..Marginal::default() }, Slopes::shared(-lower));
    }
    if lower < -upper {
        let (mirror, slopes) = describe(interval.times(-1.0));
        return (mirror.times(-1.0), Slopes { lower: -slopes.upper, upper: -slopes.lower });
    }
    let (mut marginal, densities) = if lower < 0.0 && width > 2.0 {
        let law = interval.truncated();
        let density = |z: f64| (-0.5 * z * z - LOG_ROOT_2PI - law.log_mass()).exp();
        (
            Marginal { mean: law.mean, variance: law.variance, ..Marginal::default() },
            [density(lower), density(upper)],
        )
    } else {
        let length = width.min(2.0 * DROP / (lower.hypot((2.0 * DROP).sqrt()) + lower));
        let (rule, mut sums) = (gauss_legendre(2 * LANES), [0.0; 3]);
        for (nodes, weights) in rule.nodes.chunks(LANES).zip(rule.weights.chunks(LANES)) {
            let share = Lanes::load(nodes).fma(0.5, 0.5);
            let mass =
                vectorised!((share.fma(-0.5 * length, -lower) * share * length).exp()) * Lanes::load(weights);
            sums = [
                sums[0] + mass.sum(),
                sums[1] + (mass * share).sum(),
                sums[2] + (mass * share * share).sum(),
            ];
        }
        let (share, density) = (sums[1] / sums[0], 2.0 / (length * sums[0]));
        let (inset, variance) = (length * share, length * length * (sums[2] / sums[0] - share * share));
        let marginal = Marginal { mean: lower + inset, inset, variance, ..Marginal::default() };
        (marginal, [density, density * (-width * (lower + 0.5 * width)).exp()])
    };
    marginal.add_error(1e-14, marginal.variance.sqrt());
    (marginal, Slopes { lower: -densities[0], upper: densities[1] })
}

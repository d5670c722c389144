//! Puts a part of the law into one of the hierarchical solver's two cases.

use super::request::{Case, Request};
use super::solution;
use crate::ep::rough::RoughPosterior;
use crate::estimate::{Estimate, Family, Job};
use crate::failure::{Failure, Outcome};
use crate::interval::Interval;
use crate::methods::method::{self, Law, Method, Offer};
use crate::model::Role;
use crate::numeric::normal::LOG_ROOT_2PI;
use crate::numeric::sum::Sum;
use crate::observable::Factor;
use crate::structure::parts::Exact;
use crate::structure::recursion::{Ranked, Recursion};
use crate::tolerance::BY_RANK;

pub struct Hierarchical;

impl Method for Hierarchical {
    fn path(&self) -> &'static str {
        "hierarchical"
    }

    fn family(&self) -> Family {
        Family::Hierarchical
    }

    fn reason(&self) -> &'static str {
        "The precision is tridiagonal or exponential."
    }

    fn offer(&self, case: &method::Case) -> Outcome<Offer> {
        case.check_box(&[])?;
        recursion(case.law)?;
        if case.wanted.moments || case.wanted.gradient || case.wanted.draws > 0 {
            return Err(Failure::Unsupported(
                "it gives only probabilities and expectations of low-rank functions",
            ));
        }
        Ok(Offer::on_recursion(
            1e-10 * case.law.size() as f64 * (case.settings.terms.unwrap_or(96) as f64).powi(3),
        ))
    }

    fn solve(&self, law: Law, intervals: &[Interval], job: &Job) -> Outcome<Estimate> {
        solve(law, intervals, job)
    }
}

/// The law's recursion, if the solver has a case for it.
fn recursion<'a>(law: Law<'a>) -> Outcome<&'a Recursion<1>> {
    // The inverse of a Markov chain has no drift.
    let inverse_is_markov = |r: &Recursion<1>| {
        (0..r.size()).all(|k| {
            r.parents.of(k).is_none()
                || r.steps[k].drift()[0][0].abs() <= 2.0 * f64::EPSILON * r.steps[k].f[0][0].abs()
        })
    };
    match &law.part.exact {
        Some(Exact { recursion: Ranked::One(r), is_markov, .. })
            if r.parents.is_chain() && (*is_markov || inverse_is_markov(r)) =>
        {
            Ok(r)
        }
        _ => Err(Failure::Unsupported("the precision is neither tridiagonal nor exponential")),
    }
}

fn solve(law: Law, intervals: &[Interval], job: &Job) -> Outcome<Estimate> {
    let (wanted, recursion, n) = (&job.wanted, recursion(law)?, intervals.len());
    let (case, scales) = if recursion.is_markov() {
        (tridiagonal(law, recursion), Vec::new())
    } else {
        exponential(recursion)
    };
    let scale = |k: usize| scales.get(k).copied().unwrap_or(1.0);
    let terms = job.map_factors(|factor| Some(Factor { scale: factor.scale / scale(factor.at), ..*factor }));
    let spread = || match RoughPosterior::new(recursion, intervals, false, job.watch) {
        Ok(rough) => rough
            .spreads
            .iter()
            .enumerate()
            .map(|(k, s)| (s.centre * scale(k), s.sd * scale(k).abs()))
            .collect(),
        Err(_) => (0..n).map(|k| (intervals[k].clamp(0.0) * scale(k), 1.0)).collect(),
    };
    // An observed coordinate has a density, which is not rescaled as an integral is.
    let stretch =
        Sum::of((0..scales.len()).filter(|&k| !intervals[k].is_observed()).map(|k| scale(k).abs().ln()));
    let log_normaliser = recursion.log_volume() + n as f64 * LOG_ROOT_2PI + stretch;
    let solution = solution::solve(&Request {
        case: &case,
        intervals: &(0..n).map(|k| intervals[k].times(scale(k))).collect::<Vec<_>>(),
        terms: &terms,
        functions: wanted.functions,
        spread: &spread,
        log_normaliser,
        m: job.settings.terms,
        tolerance: job.settings.tolerance(BY_RANK[0]),
        watch: job.watch,
    })?;
    Ok(Estimate {
        log_probability: solution.log_integral - log_normaliser,
        error: solution.error + 2.0 * f64::EPSILON * (log_normaliser.abs() + n as f64),
        expectations: solution.expectations,
        tree: Some((solution.m, solution.merges)),
        ..Estimate::default()
    })
}

/// The user's own entries where there are any, so that equal leaves stay equal to the bit.
fn tridiagonal(law: Law, recursion: &Recursion<1>) -> Case {
    let n = recursion.size();
    let precision = |k: usize| recursion.steps[k].sd.powi(-2);
    let entry = |i: usize, j: usize| match law.role {
        Role::Precision => law.entry(i, j),
        Role::Covariance if i != j => -recursion.slope(j) * precision(j),
        Role::Covariance => {
            precision(i) + if i + 1 < n { recursion.slope(i + 1).powi(2) * precision(i + 1) } else { 0.0 }
        }
    };
    Case::Tridiagonal {
        diag: (0..n).map(|k| entry(k, k)).collect(),
        off: (1..n).map(|k| entry(k - 1, k)).collect(),
    }
}

/// A precision that is a Markov covariance is `D C D`, with C exponential. Returns C and the diagonal of D.
fn exponential(recursion: &Recursion<1>) -> (Case, Vec<f64>) {
    let chain = recursion.clone().inverse();
    let mut scales: Vec<f64> = chain.variances().into_iter().map(f64::sqrt).collect();
    let mut gaps = Vec::new();
    for k in 1..chain.size() {
        let carried = chain.slope(k) * scales[k - 1];
        gaps.push((0.5 * (chain.steps[k].sd / carried).powi(2).ln_1p()).min(700.0));
        scales[k] = scales[k].copysign(carried);
    }
    gaps.reverse();
    scales.reverse();
    (Case::Exponential { gaps, variance: 1.0 }, scales)
}

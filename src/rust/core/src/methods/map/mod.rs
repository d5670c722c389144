//! Monte Carlo for maps of any size: a spec with sites under Vecchia's approximation, or a sparse precision as it is.
//! Time and memory grow in proportion to the map, and the error as its square root.

mod chains;
mod control;
mod far;
mod gradient;
mod ladder;
mod local;
mod proposal;
mod sampler;
mod scores;
mod windows;

use super::method::{Case, Conditioning, Extra, Law, Method, Offer, OTHER_QUESTION};
use crate::estimate::{Estimate, Family, Job, Sampling, Wanted};
use crate::failure::{check_size, Failure, Outcome};
use crate::gaussian::map::field::TOO_SMOOTH;
use crate::gaussian::map::layout::{Layout, KEPT};
use crate::interval::Interval;
use crate::model::Role;
use crate::numeric::normal::LOG_ROOT_2PI;
use crate::observable::{Factor, Scaled};
use crate::sampling::budget::usual_draws_on_map;
use crate::structure::factored::Factored;

/// An approximation must save at least this many seconds to be preferred to the dense method, which has no bias.
const HANDICAP: f64 = 1.5;

pub struct Map;

impl Method for Map {
    fn path(&self) -> &'static str {
        "map"
    }

    fn family(&self) -> Family {
        Family::MonteCarlo
    }

    fn reason(&self) -> &'static str {
        "The matrix has no structure of rank 1 or 2, but each coordinate depends mostly on those near it."
    }

    fn offer(&self, case: &Case) -> Outcome<Offer> {
        case.check_box(&[Extra::Pairs])?;
        let Case { law, wanted, settings, .. } = case;
        // A covariance from chains is too rough for a gradient.
        if wanted.covariance && wanted.in_matrix {
            return Err(OTHER_QUESTION);
        }
        let n = case.observed + case.bounded + case.predicted();
        // A pass is one weighted draw. A chain takes about a hundred, and a covariance up to 4,096 chains.
        let chains = wanted.draws + if wanted.covariance { 4096 } else { 0 };
        let passes = (settings.draws.unwrap_or(usual_draws_on_map(n)) + 100 * chains) as f64;
        match law.role {
            Role::Precision if Factored::stays_sparse(law.matrix, law.size()) => {
                let conditioning =
                    if case.observed > 0 { Conditioning::Precision } else { Conditioning::None };
                Ok(Offer::on_entries(conditioning, law.size() as f64 * (1e-4 + 1.5e-8 * passes))
                    .by(Sampling::Chains))
            }
            Role::Covariance if law.matrix.has_sites() => {
                case.check_whole()?;
                if wanted.in_matrix && !law.matrix.kernel().is_some_and(|kernel| kernel.shares_parameters()) {
                    return Err(Failure::Unsupported("the signal has parameters for single sites"));
                }
                let most = ladder::rungs(settings.neighbours, n).into_iter().max().unwrap_or(0);
                check_size("Vecchia's factors", n, most.min(n) + 1)?;
                let (handicap, setup) =
                    if settings.ignores_bias() { (0.1 * HANDICAP, 6e-5) } else { (HANDICAP, 2e-4) };
                Ok(Offer::on_entries(Conditioning::None, handicap + n as f64 * (setup + 3e-8 * passes))
                    .by(Sampling::Chains))
            }
            Role::Covariance | Role::Precision => {
                Err(Failure::Unsupported("the matrix has neither sites nor a sparse inverse"))
            }
        }
    }

    fn solve(&self, law: Law, intervals: &[Interval], job: &Job) -> Outcome<Estimate> {
        let Some(kernel) = law.matrix.kernel().filter(|_| law.role == Role::Covariance) else {
            let factored = law.factored(job.watch)?;
            let Factored::Sparse(precision) = &*factored else {
                unreachable!("the offer was for a sparse precision")
            };
            let estimate = solve(law, Some(&Layout::of_precision(precision, intervals, job)?), job)?;
            return Ok(Estimate { log_volume: Some(precision.factor.log_volume()), ..estimate });
        };
        let (indices, mut outcome) = (&law.part.indices, Err(TOO_SMOOTH));
        let has_noise = indices.iter().any(|&k| kernel.noise(k) > 0.0);
        for &kept in &KEPT[..if has_noise { KEPT.len() } else { 1 }] {
            if matches!(outcome, Err(Failure::Unsupported(_))) {
                outcome =
                    solve(law, Layout::of_kernel(kernel, indices, intervals, kept, None, job)?.as_ref(), job);
            }
        }
        outcome
    }

    /// The determinant is in the density at the mean.
    fn log_volume(&self, law: Law, job: &Job) -> Outcome<Option<(f64, f64)>> {
        let job = Job { wanted: Wanted::default(), ..*job };
        match self.solve(law, &vec![Interval::new(0.0, 0.0); law.size()], &job) {
            Ok(density) => {
                Ok(Some((-density.log_probability - law.size() as f64 * LOG_ROOT_2PI, density.error)))
            }
            Err(Failure::Singular) => Ok(Some((f64::NEG_INFINITY, 0.0))),
            Err(failure) => Err(failure),
        }
    }
}

fn solve(law: Law, layout: Option<&Layout>, job: &Job) -> Outcome<Estimate> {
    let Some(layout) = layout else {
        let expectations = job.wanted.terms.iter().map(|term| Scaled::exact(term.join.identity())).collect();
        return Ok(Estimate { expectations, ..Estimate::default() });
    };
    let mut site_of = vec![None; law.size()];
    for (s, site) in layout.sites.iter().enumerate().filter(|(_, site)| !site.interval.is_observed()) {
        site_of[site.coordinate] = Some(s);
    }
    let terms = job.map_factors(|factor| Some(Factor { at: site_of[factor.at]?, ..*factor }));
    ladder::climb(law, layout, &job.with_terms(&terms))
}

//! Monte Carlo for a dense covariance: sequential importance sampling, guided by expectation propagation, on
//! quasi-random points in independent replicates. No interval here is an observed value.

mod conditionals;
mod dense;
mod draws;
mod local;
mod pilot;
mod proposal;
mod resampling;
mod sampler;
mod tilting;

use super::method::{Case, Conditioning, Law, Method, Offer};
use crate::estimate::{Estimate, Family, Job, Sampling};
use crate::failure::{check_room, check_size, Failure, Outcome};
use crate::interval::Interval;
use crate::model::Role;
use crate::numeric::sparse::places;
use crate::observable::Factor;
use crate::sampling::budget::USUAL_DRAWS;
use crate::structure::factored::Factored;
use dense::{DenseFit, Order};
use local::Local;
use pilot::Choice;

/// `Order::Scan` is tried when the log weights' variance is above this.
const WORTH_A_SCAN: f64 = 2.5;
/// It is used if it cuts that variance to this share.
const SCAN_WINS: f64 = 0.95;
/// The method holds up to this many copies of the matrix.
const COPIES: f64 = 7.0;

pub struct Dense;

fn seconds(n: usize, draws: Option<usize>) -> f64 {
    let (draws, n) = (draws.unwrap_or(USUAL_DRAWS) as f64, n as f64);
    n * (draws * (5e-9 + 3e-11 * n) + 8e-10 * n * n)
}

impl Method for Dense {
    fn path(&self) -> &'static str {
        "dense"
    }

    fn family(&self) -> Family {
        Family::MonteCarlo
    }

    fn reason(&self) -> &'static str {
        "No structure of rank 1 or 2 fits the matrix within the tolerance."
    }

    fn structure(&self) -> Option<&'static str> {
        Some("dense")
    }

    fn offer(&self, case: &Case) -> Outcome<Offer> {
        case.check_box(&[])?;
        let (Case { law, wanted, settings, .. }, involved) = (case, case.observed + case.bounded);
        if law.role == Role::Precision && Factored::stays_sparse(law.matrix, law.size()) && !wanted.covariance
        {
            return Err(Failure::Unsupported("the precision is sparse"));
        }
        // Free coordinates cost little, unless their joint law is wanted.
        let predicted = case.predicted();
        let joint = if wanted.covariance || wanted.draws > 0 { case.free } else { 0 };
        check_size("a dense copy of the matrix", involved.max(joint), involved.max(predicted))?;
        let [n, observed, predicted, joint] =
            [case.bounded, case.observed, predicted, joint].map(|count| count as f64);
        check_room(
            COPIES * n * n + observed * observed + 3.0 * (involved as f64 * predicted + joint * joint),
        )?;
        let closed_form = involved as f64 * (observed + predicted) * (3e-8 + 4e-11 * involved as f64)
            + 4e-11 * joint.powi(3);
        let integration = seconds(case.bounded, settings.draws);
        let conditioning = if case.is_conditioned { Conditioning::None } else { Conditioning::Covariance };
        // Where neighbours were asked for, it runs only if the map declines.
        let is_unwanted = case.asks_for_neighbours();
        Ok(Offer::on_entries(
            conditioning,
            if is_unwanted { f64::INFINITY } else { closed_form + integration },
        )
        .by(Sampling::Unbiased))
    }

    fn solve(&self, law: Law, intervals: &[Interval], job: &Job) -> Outcome<Estimate> {
        let (indices, wanted, watch) = (&law.part.indices, &job.wanted, job.watch);
        let noise: Vec<f64> = indices.iter().map(|&k| law.noise.get(k).copied().unwrap_or(0.0)).collect();
        let fit = DenseFit::new(law.matrix.block(indices, indices, watch)?, &noise, intervals, job)?;
        let first = fit.family(if wanted.smooth { Order::Given } else { Order::Pivoted }, watch)?;
        let usual = pilot::choose(&first, job)?;
        let second = (usual.spread > WORTH_A_SCAN).then(|| fit.family(Order::Scan, watch)).transpose()?;
        drop(fit);
        let scan = second.as_ref().map(|family| pilot::choose(family, job)).transpose()?;
        let choice = scan.filter(|scan| scan.spread < SCAN_WINS * usual.spread).unwrap_or(usual);
        estimate(&choice, job)
    }
}

fn estimate(Choice { family, proposal, .. }: &Choice, job: &Job) -> Outcome<Estimate> {
    let (fitted, wanted) = (&family.fitted, &job.wanted);
    let place = places(&fitted.order, fitted.order.len());
    let terms = job.map_factors(|factor| Some(Factor { at: place[factor.at]?, ..*factor }));
    let job = &job.with_terms(&terms);
    let local = wanted.has_means().then(|| Local::new(family, job)).transpose()?;
    let mut estimate = sampler::estimate((fitted, proposal), local.as_ref(), family.seconds(), job)?;
    if wanted.draws > 0 {
        draws::draw(family, proposal, job, &mut estimate)?;
    }
    Ok(estimate)
}

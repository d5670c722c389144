//! Chooses between a low and a high kappa by a short run at each. The higher must win clearly, since too high a kappa
//! makes the estimate read low with a small spread.

use super::dense::{DenseFamily, DenseProposal};
use super::proposal::Cloud;
use crate::estimate::Job;
use crate::failure::Outcome;
use crate::numeric::lanes::flat;
use crate::numeric::random::branch;
use crate::sampling::kappa::{HIGH, LOW, MIDDLE};
use crate::sampling::points::Points;

/// The higher kappa must cut the spread to this share.
const CLEAR_WIN: f64 = 0.6;
/// Up to this size kappa hardly matters, and a pilot would cost as much as the estimate.
const SMALL: usize = 40;
const DRAWS: usize = 512;

pub struct Choice<'a> {
    pub family: &'a DenseFamily,
    pub proposal: DenseProposal,
    /// The variance of the log weights at the lower kappa, or zero if there was no pilot.
    pub spread: f64,
}

pub fn choose<'a>(family: &'a DenseFamily, job: &Job) -> Outcome<Choice<'a>> {
    let (fitted, watch) = (&family.fitted, job.watch);
    let extra = fitted.closedness;
    if job.wanted.smooth || fitted.order.len() <= SMALL {
        return Ok(Choice { family, proposal: family.proposal(MIDDLE + extra, watch)?, spread: 0.0 });
    }
    let (low, high) = (family.proposal(LOW + extra, watch)?, family.proposal(HIGH + extra, watch)?);
    let (before, after) = (upper_variance(&low, job)?, upper_variance(&high, job)?);
    Ok(Choice { family, proposal: if after < CLEAR_WIN * before { high } else { low }, spread: before })
}

/// The variance that the log weights would have if their lower half mirrored the upper one, which is the half
/// that matters.
fn upper_variance(proposal: &DenseProposal, job: &Job) -> Outcome<f64> {
    let (points, batch) = (Points::new(branch(job.settings.seed, 5), 0), proposal.batch().min(DRAWS / 2));
    let (mut cloud, mut logs) = (Cloud::default(), Vec::new());
    for first in (0..DRAWS).step_by(batch) {
        proposal.draw(&points, first..first + batch, false, &mut cloud, job.watch)?;
        logs.extend(flat(&cloud.log_weights).iter().filter(|x| x.is_finite()));
    }
    let mean = logs.iter().sum::<f64>() / logs.len() as f64;
    Ok(2.0 * logs.iter().map(|x: &f64| (x - mean).max(0.0).powi(2)).sum::<f64>() / logs.len() as f64)
}

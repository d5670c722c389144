//! Unweighted draws: exact ones by rejection where that is affordable, and otherwise a resample of a weighted
//! pool, refreshed by Gibbs sweeps. Draws are held one after another, and the pool is never held at all.

use super::conditionals::Conditionals;
use super::dense::{DenseFamily, DenseProposal};
use super::proposal::Cloud;
use crate::estimate::{Estimate, Job};
use crate::failure::{check_room, Failure, Outcome};
use crate::numeric::lanes::{flat, flat_mut, LANES};
use crate::numeric::parallel::for_each;
use crate::numeric::random::{branch, Random};
use crate::sampling::budget::USUAL_DRAWS;
use crate::sampling::points::Points;
use crate::sampling::replicates::in_waves;
use crate::sampling::weights::{relative_weights, systematic};
use crate::vectorised;
use faer::Mat;

/// Rejection is used if it should need no more than this time or these tries, whichever allows more.
const REJECTION_SECONDS: f64 = 1.0;
const TRIES_A_DRAW: f64 = 30.0;
/// The weighted draws in the pool for each one wanted, and the least that it holds.
const POOL_A_DRAW: usize = 16;
const LEAST_POOL: usize = 16_384;
const SWEEPS: usize = 8;

/// Adds the draws to an estimate of log P.
pub fn draw(
    family: &DenseFamily,
    proposal: &DenseProposal,
    job: &Job,
    estimate: &mut Estimate,
) -> Outcome<()> {
    let (fitted, count, n) = (&family.fitted, job.wanted.draws, family.fitted.order.len());
    check_room((count * (3 * n + 1)) as f64)?;
    let budget = (REJECTION_SECONDS / family.seconds()).max(TRIES_A_DRAW * count as f64);
    let mut rows = Vec::with_capacity(count * n);
    if let Some((bounded, bound)) = family.bounded_proposal(job.watch)? {
        if count as f64 * (bound - estimate.log_probability).exp() < budget {
            by_rejection(&bounded, bound, n, 4.0 * budget, job, &mut rows)?;
        }
    }
    if rows.len() < count * n {
        rows.clear();
        estimate.pool = Some(by_resampling(proposal, n, job, &mut rows)?);
        if let Some(precision) = family.precision(job.watch)? {
            refresh(&Conditionals::new(fitted, precision), n, &mut rows, job)?;
        }
    }
    let draws = estimate.draws.insert(Mat::zeros(count, n));
    for (place, &k) in fitted.order.iter().enumerate() {
        rows.chunks(n).enumerate().for_each(|(i, row)| draws[(i, k)] = fitted.mean[place] + row[place]);
    }
    Ok(())
}

fn extract(cloud: &Cloud, draw: usize) -> impl Iterator<Item = f64> + '_ {
    flat(&cloud.values)[draw..].iter().step_by(cloud.blocks * LANES).copied()
}

/// Leaves `rows` short if the tries run out.
fn by_rejection(
    proposal: &DenseProposal,
    bound: f64,
    n: usize,
    tries: f64,
    job: &Job,
    rows: &mut Vec<f64>,
) -> Outcome<()> {
    const CLOUDS: usize = 8;
    let (batch, full) = (proposal.batch(), job.wanted.draws * n);
    for round in 0..(tries as usize).div_ceil(batch * CLOUDS) {
        let accept = |i: usize| {
            let (points, mut cloud) =
                (Points::independent(branch(job.settings.seed, 1), round * CLOUDS + i), Cloud::default());
            proposal.draw(&points, 0..batch, false, &mut cloud, job.watch)?;
            let mut random = points.stream(0);
            let accepted =
                (0..batch).filter(|&j| random.uniform().ln() < flat(&cloud.log_weights)[j] - bound);
            Ok(accepted.flat_map(|j| extract(&cloud, j)).collect::<Vec<_>>())
        };
        in_waves(CLOUDS, n * batch, accept, |_, accepted| {
            rows.extend(accepted.iter().take(full - rows.len()))
        })?;
        if rows.len() == full {
            break;
        }
    }
    Ok(())
}

/// Draws the pool twice: first for the weight of each cloud, and then, from the clouds that were picked, for the draws.
/// Returns its effective size, by Kish's formula.
fn by_resampling(proposal: &DenseProposal, n: usize, job: &Job, rows: &mut Vec<f64>) -> Outcome<f64> {
    let (batch, count, seed) = (proposal.batch(), job.wanted.draws, job.settings.seed);
    let usual = (POOL_A_DRAW * count).max(LEAST_POOL).min(USUAL_DRAWS.max(2 * count));
    let clouds = job.settings.draws.unwrap_or(usual).div_ceil(batch);
    check_room(3.0 * clouds as f64)?;
    let cloud = |i: usize| {
        let mut cloud = Cloud::default();
        proposal.draw(&Points::independent(branch(seed, 2), i), 0..batch, true, &mut cloud, job.watch)?;
        job.watch.advance(batch)?;
        let (top, weights) = cloud.weights();
        Ok((cloud, top, weights))
    };
    job.watch.plan((clouds + clouds.min(count)) * batch);
    let (mut log_sums, mut concentrations) = (Vec::with_capacity(clouds), Vec::with_capacity(clouds));
    let weigh = |i: usize| cloud(i).map(|(_, top, weights)| (top, weights));
    in_waves(clouds, n * batch, weigh, |_, (top, weights)| {
        let sum: f64 = flat(&weights).iter().sum();
        log_sums.push(top + sum.ln());
        concentrations.push(flat(&weights).iter().map(|w| (w / sum.max(1.0)).powi(2)).sum::<f64>());
    })?;
    let (sums, mut random) = (relative_weights(&log_sums), Random::new(seed, 3));
    if !sums.iter().any(|&sum| sum > 0.0) {
        return Err(Failure::EmptyBox);
    }
    let picks = systematic(&sums, count, random.uniform());
    let groups: Vec<&[usize]> = picks.chunk_by(|a, b| a == b).collect();
    let chosen = |g: usize| {
        let (cloud, _, weights) = cloud(groups[g][0])?;
        let picks = systematic(flat(&weights), groups[g].len(), Random::new(branch(seed, 6), g).uniform());
        Ok(picks.into_iter().flat_map(|i| extract(&cloud, i)).collect::<Vec<_>>())
    };
    in_waves(groups.len(), n * batch, chosen, |_, picked| rows.extend(picked))?;
    // Copies of one draw are adjacent, so the rows are shuffled (Fisher and Yates's method).
    for i in 1..count {
        let j = (random.uniform() * (i + 1) as f64) as usize;
        (0..n).for_each(|k| rows.swap(i * n + k, j * n + k));
    }
    let squares: f64 =
        sums.iter().zip(&concentrations).map(|(sum, concentration)| sum * sum * concentration).sum();
    Ok(sums.iter().sum::<f64>().powi(2) / squares)
}

fn refresh(conditionals: &Conditionals, n: usize, rows: &mut [f64], job: &Job) -> Outcome<()> {
    for_each(rows.chunks_mut(2 * LANES * n).enumerate(), |(group, rows)| {
        let (mut cloud, mut random) = (Cloud::default(), Random::new(branch(job.settings.seed, 4), group));
        cloud.prepare(n, rows.len() / n, 0.0);
        for (k, values) in flat_mut(&mut cloud.values).chunks_mut(cloud.blocks * LANES).enumerate() {
            values.iter_mut().zip(rows.chunks(n).cycle()).for_each(|(value, row)| *value = row[k]);
        }
        for _ in 0..SWEEPS {
            vectorised!(conditionals.refresh(&mut cloud, &mut random, job.watch))?;
        }
        for (i, row) in rows.chunks_mut(n).enumerate() {
            row.iter_mut().zip(extract(&cloud, i)).for_each(|(value, new)| *value = new);
        }
        Ok(())
    })
}
